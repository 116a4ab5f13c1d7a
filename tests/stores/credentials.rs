//! Which credentials each store is sent. Every token service here is a stand-in on loopback.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use serde_json::json;

use crate::clouds::{Credentials, OnClouds, azurite, gcs, moto};
use crate::helpers::*;
use crate::support::http::{Request, Response};
use crate::support::proxy::{Action, Proxy};
use crate::support::server::refusing_endpoint;
use crate::support::*;

pub fn server(answer: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Proxy {
    Proxy::start(&refusing_endpoint(), move |request| Action::Answer(answer(request)))
}

/// An empty bucket of any provider, which lets everybody in.
pub fn open_store() -> Proxy {
    server(|request| match request.query() {
        query if query.contains("list-type") => Response::new(200, "<ListBucketResult/>"),
        query if query.contains("comp=list") => {
            Response::new(200, "<EnumerationResults><Blobs/></EnumerationResults>")
        }
        _ => Response::s3_error(404, "NoSuchKey"),
    })
}

pub fn form(request: &Request) -> HashMap<String, String> {
    url::form_urlencoded::parse(&request.body).into_owned().collect()
}

pub fn oauth(token: String) -> Response {
    Response::new(200, json!({"access_token": token, "expires_in": 3600}).to_string())
}

pub fn assumed_role(request: &Request) -> Response {
    let form = form(request);
    let token = format!("{}+{}", form["RoleArn"], form["WebIdentityToken"]);
    let result = format!(
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
         <AccessKeyId>id</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>\
         <SessionToken>{token}</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration>\
         </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
    );
    Response::new(200, result)
}

/// Two empty stores, and a directory for credential files.
pub struct Pair {
    scheme: &'static str,
    pub stores: [Proxy; 2],
    files: Bucket,
}

impl Pair {
    pub fn new(scheme: &'static str) -> Pair {
        Pair { scheme, stores: [open_store(), open_store()], files: Bucket::dir() }
    }

    pub fn file(&self, name: &str, text: impl ToString) -> String {
        self.files.put(name, text.to_string());
        self.files.path(name).to_str().unwrap().into()
    }

    pub fn backup(&self) -> Archiver {
        archiver(["backup-once", "--json", "-v"])
            .args(["--primary", &format!("{}://app", self.scheme)])
            .args(["--secondary", &format!("{}://cold", self.scheme)])
            .args(["--primary-endpoint", self.stores[0].endpoint()])
            .args(["--secondary-endpoint", self.stores[1].endpoint()])
            .without_real_services()
    }

    /// With the role and the token that EKS gives a pod.
    pub fn backup_in_pod(&self, sts: &Proxy) -> Archiver {
        self.backup()
            .env_remove("AWS_ACCESS_KEY_ID")
            .env_remove("AWS_SECRET_ACCESS_KEY")
            .env("AWS_ENDPOINT_URL_STS", sts.endpoint())
            .env("AWS_ROLE_ARN", "app")
            .env("AWS_WEB_IDENTITY_TOKEN_FILE", self.file("pod", "jwt-1"))
    }

    /// The one value that all requests to each store have in this header; empty if they lack it.
    #[track_caller]
    pub fn sent(&self, header: &str) -> [String; 2] {
        self.stores.each_ref().map(|store| {
            let requests = store.requests();
            let values = requests.iter().map(|it| it.headers.get(header).unwrap_or("").to_owned());
            let mut values = BTreeSet::from_iter(values);
            assert_eq!(values.len(), 1, "{values:?}");
            values.pop_first().unwrap()
        })
    }
}

#[test]
fn each_s3_store_assumes_its_own_role() {
    let sts = server(assumed_role);
    for (has_own_token, expected) in [(true, "vault+jwt-2"), (false, "vault+jwt-1")] {
        let pair = Pair::new("s3");
        let own_token = if has_own_token { pair.file("other", "jwt-2") } else { String::new() };
        pair.backup_in_pod(&sts)
            .env("SECONDARY_AWS_ROLE_ARN", "vault")
            .env("SECONDARY_AWS_WEB_IDENTITY_TOKEN_FILE", own_token)
            .run()
            .outcome("skipped");
        assert_eq!(pair.sent("x-amz-security-token"), ["app+jwt-1", expected]);
    }
    assert_eq!(sts.requests().len(), 4);
}

#[test]
fn a_token_service_that_never_answers_times_out() {
    let silent = Proxy::start(&refusing_endpoint(), |_| Action::Hang);
    let run = Pair::new("s3").backup_in_pod(&silent).args(["--stall-timeout", "500ms"]).run();
    run.fails(1).says("no credentials").says("timed out");
}

#[test]
fn s3_takes_the_credentials_of_a_pod_identity_agent() {
    let agent = server(|request| {
        let token = request.headers.get("authorization").unwrap();
        let keys = json!({
            "AccessKeyId": "id",
            "SecretAccessKey": "secret",
            "Token": format!("agent+{token}"),
            "Expiration": "2099-01-01T00:00:00Z",
        });
        Response::new(200, keys.to_string())
    });
    let pair = Pair::new("s3");
    pair.backup()
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.endpoint())
        .env("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", pair.file("token", "jwt"))
        .env("PRIMARY_AWS_ACCESS_KEY_ID", "app")
        .env("PRIMARY_AWS_SECRET_ACCESS_KEY", "secret")
        .run()
        .outcome("skipped");
    assert_eq!(pair.sent("x-amz-security-token"), ["", "agent+jwt"]);
}

#[test]
fn a_stores_own_profile_gives_its_region_and_endpoint_and_takes_no_shared_token() {
    let (store, files) = (open_store(), Bucket::dir());
    let profile = format!(
        "[profile vault]\nregion = eu-north-1\nendpoint_url = {}\naws_access_key_id = vault\n\
         aws_secret_access_key = secret\n",
        store.endpoint()
    );
    files.put("config", profile);
    archiver(["list", "--secondary", "s3://cold", "--secondary-profile", "vault"])
        .env("AWS_CONFIG_FILE", files.path("config"))
        .env("AWS_SESSION_TOKEN", "shared")
        .run()
        .ok();
    let headers = store.requests().remove(0).headers;
    let signature = headers.get("authorization").unwrap();
    assert!(signature.contains("=vault/") && signature.contains("/eu-north-1/"), "{signature}");
    assert_eq!(headers.get("x-amz-security-token"), None);
}

#[test]
fn gcs_takes_the_pods_identity_for_one_store_and_a_federated_one_for_the_other() {
    let google = server(|request| match request.path() {
        "/sts" => oauth(format!("sts+{}", form(request)["subject_token"])),
        "/iam" => {
            let caller = request.headers.get("authorization").unwrap().replace("Bearer ", "");
            let (token, expiry) = (format!("iam+{caller}"), "2099-01-01T00:00:00Z");
            Response::new(200, json!({"accessToken": token, "expireTime": expiry}).to_string())
        }
        _ => oauth(format!("pod+{}", request.headers.get("metadata-flavor").unwrap())),
    });
    let pair = Pair::new("gs");
    let federation = json!({
        "type": "external_account",
        "audience": "//iam.googleapis.com/pool",
        "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
        "token_url": format!("{}/sts", google.endpoint()),
        "service_account_impersonation_url": format!("{}/iam", google.endpoint()),
        "credential_source": {"file": pair.file("token", "jwt\n"), "format": {"type": "text"}},
    });
    pair.backup()
        .env("GCE_METADATA_HOST", google.endpoint().trim_start_matches("http://"))
        .env("SECONDARY_GOOGLE_APPLICATION_CREDENTIALS", pair.file("federation", federation))
        .run()
        .outcome("skipped");
    assert_eq!(pair.sent("authorization"), ["Bearer pod+Google", "Bearer iam+sts+jwt"]);
}

#[test]
fn gcs_federates_a_token_that_a_url_gives() {
    let google = server(|request| match request.path() {
        "/sts" => oauth(format!("sts+{}", form(request)["subject_token"])),
        _ => Response::new(200, json!({"value": request.headers.get("x-job")}).to_string()),
    });
    let federation = json!({
        "type": "external_account",
        "audience": "//iam.googleapis.com/pool",
        "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
        "token_url": format!("{}/sts", google.endpoint()),
        "credential_source": {
            "url": format!("{}/oidc", google.endpoint()),
            "headers": {"x-job": "jwt"},
            "format": {"type": "json", "subject_token_field_name": "value"},
        },
    });
    let pair = Pair::new("gs");
    let run = pair.backup().env("GOOGLE_SERVICE_ACCOUNT_KEY", federation.to_string());
    run.run().outcome("skipped");
    assert_eq!(pair.sent("authorization"), ["Bearer sts+jwt"; 2]);
}

#[test]
fn gcs_takes_the_login_that_gcloud_left() {
    let google = server(|request| {
        let grant: serde_json::Value = serde_json::from_slice(&request.body).unwrap();
        oauth(format!("user+{}", grant["refresh_token"].as_str().unwrap()))
    });
    let pair = Pair::new("gs");
    let login = json!({
        "type": "authorized_user",
        "client_id": "id",
        "client_secret": "secret",
        "refresh_token": "refresh",
        "token_uri": google.endpoint(),
    });
    pair.file(".config/gcloud/application_default_credentials.json", login);
    pair.backup().env("HOME", pair.files.path("")).run().outcome("skipped");
    assert_eq!(pair.sent("authorization"), ["Bearer user+refresh"; 2]);
}

#[test]
fn a_machine_without_certificate_authorities_is_told_what_to_install() {
    let endpoint = refusing_endpoint().replace("http:", "https:");
    let run = archiver(["list", "--secondary", "s3://cold", "--secondary-endpoint", &endpoint]);
    run.env("SSL_CERT_FILE", "/dev/null").run().fails(1).says("SSL_CERT_FILE");
}

#[test]
fn a_stores_own_service_account_key_beats_a_shared_token() {
    let script = "console.log(crypto.generateKeyPairSync('rsa', {modulusLength: 2048})\
                  .privateKey.export({type: 'pkcs8', format: 'pem'}))";
    let made = std::process::Command::new("node").args(["-e", script]).output().unwrap();
    let key = json!({
        "type": "service_account",
        "private_key": String::from_utf8(made.stdout).unwrap(),
        "private_key_id": "1",
        "client_email": "vault@example.com",
    });
    let pair = Pair::new("gs");
    let run = pair.backup().env("GOOGLE_BEARER_TOKEN", "shared");
    run.env("SECONDARY_GOOGLE_SERVICE_ACCOUNT_KEY", key.to_string()).run().outcome("skipped");
    let [primary, secondary] = pair.sent("authorization");
    assert_eq!(primary, "Bearer shared");
    assert!(secondary.starts_with("Bearer eyJ") && secondary.split('.').count() == 3);
}

#[test]
fn an_azure_store_takes_from_the_pods_identity_what_it_does_not_have_itself() {
    let entra = server(|request| {
        let (form, tenant) = (form(request), request.path().split('/').nth(1).unwrap());
        oauth(format!("{tenant}+{}+{}", form["client_id"], form["client_assertion"]))
    });
    let backup = |own: &[&str]| {
        let pair = Pair::new("az");
        let mut run = pair
            .backup()
            .env("AZURE_AUTHORITY_HOST", format!("{}/", entra.endpoint()))
            .env("PRIMARY_AZURE_STORAGE_ACCOUNT_NAME", "app")
            .env("SECONDARY_AZURE_STORAGE_ACCOUNT_NAME", "vault");
        for (scope, n) in [("", 1), ("SECONDARY_", 2)] {
            for (name, value) in [
                ("TENANT_ID", format!("tenant{n}")),
                ("CLIENT_ID", format!("client{n}")),
                ("FEDERATED_TOKEN_FILE", pair.file(&n.to_string(), format!("jwt{n}"))),
            ] {
                if scope.is_empty() || own.contains(&name) {
                    run = run.env(format!("{scope}AZURE_{name}"), value);
                }
            }
        }
        run.run().outcome("skipped");
        let [primary, secondary] = pair.sent("authorization");
        assert_eq!(primary, "Bearer tenant1+client1+jwt1");
        secondary
    };
    assert_eq!(backup(&[]), "Bearer tenant1+client1+jwt1");
    assert_eq!(backup(&["CLIENT_ID"]), "Bearer tenant1+client2+jwt1");
    let all = ["TENANT_ID", "CLIENT_ID", "FEDERATED_TOKEN_FILE"];
    assert_eq!(backup(&all), "Bearer tenant2+client2+jwt2");
}

#[test]
fn a_connection_string_is_all_that_azure_needs() {
    let cold = azurite::container();
    let (account, key, endpoint) = (azurite::ACCOUNT, azurite::KEY, cold.endpoint());
    let connection = format!("AccountName={account};AccountKey={key};BlobEndpoint={endpoint};");
    let run = archiver(["backup-once", "--json", "--secondary", &cold.url()])
        .primary(&fixture::small().bucket())
        .without_real_services()
        .env("AZURE_STORAGE_CONNECTION_STRING", connection)
        .run();
    assert_eq!([run.outcome("created")].as_slice(), cold.entries());
}

#[test]
fn credentials_that_expire_in_the_middle_of_an_upload_are_fetched_again() {
    let (cold, files) = (moto::bucket(), Bucket::dir());
    let keys = |token| {
        format!("[v]\naws_access_key_id=a\naws_secret_access_key=b\naws_session_token={token}\n")
    };
    files.put("credentials", keys("old"));
    let path = files.path("credentials");
    let expiring = proxy(&cold, move |request| {
        let is_old = request.headers.get("x-amz-security-token") == Some("old");
        if !is_old || !is_second_part(request) {
            return Action::Pass;
        }
        files.put("credentials", keys("new"));
        Action::s3_error(400, "ExpiredToken")
    });
    backup_to(&cold.via(&expiring), &fixture::plain_tar())
        .env_remove("SECONDARY_AWS_ACCESS_KEY_ID")
        .env_remove("SECONDARY_AWS_SECRET_ACCESS_KEY")
        .env("SECONDARY_AWS_PROFILE", "v")
        .env("AWS_SHARED_CREDENTIALS_FILE", path)
        .run()
        .outcome("created");
    assert_eq!(expiring.count(is_second_part), 2);
}

#[test]
fn a_token_near_its_end_is_replaced_before_the_store_rejects_it() {
    let issued = AtomicU32::new(0);
    let metadata = server(move |_| {
        let lifetime = if issued.fetch_add(1, SeqCst) == 0 { 10 } else { 3600 };
        Response::new(200, json!({"access_token": gcs::TOKEN, "expires_in": lifetime}).to_string())
    });
    backup_to(&gcs::bucket(), &fixture::small())
        .env_remove("SECONDARY_GOOGLE_BEARER_TOKEN")
        .env("GCE_METADATA_HOST", metadata.endpoint().trim_start_matches("http://"))
        .run()
        .outcome("created");
    assert_eq!(metadata.requests().len(), 2);
}

#[test]
fn no_secret_reaches_a_message_even_if_the_store_repeats_it() {
    const SECRET: &str = "hunter2";
    let echo = server(|request| {
        let said = format!("{} {:?}", request.target, request.headers).replace('&', " ");
        let end = said.find(SECRET).unwrap() + SECRET.len();
        let message = &said[end - 20..end];
        Response::new(400, format!("<Error><Code>Odd</Code><Message>{message}</Message></Error>"))
    });
    let sas = format!("?sv=2023-11-03&sig={SECRET}");
    let secrets = [
        ("s3", "AWS_SESSION_TOKEN", SECRET),
        ("gs", "GOOGLE_BEARER_TOKEN", SECRET),
        ("az", "AZURE_STORAGE_SAS_TOKEN", &sas),
    ];
    for (scheme, name, value) in secrets {
        for endpoint in [echo.endpoint(), &refusing_endpoint()] {
            let run = archiver(["list", "-v", "--secondary", &format!("{scheme}://cold")])
                .args(["--secondary-endpoint", endpoint])
                .without_real_services()
                .env("AZURE_STORAGE_ACCOUNT_NAME", "vault")
                .env(name, value)
                .run();
            let run = run.fails(1).says("://cold");
            assert!(!run.stderr.contains(SECRET), "{run}");
        }
    }
    assert_eq!(echo.requests().len(), secrets.len());
}

#[test]
fn wrong_or_malformed_credentials_are_named() {
    let bearer = |token: &str| gcs::bucket().with_credentials(Credentials::Bearer(token.into()));
    let key = |key: &str| azurite::container().with_credentials(Credentials::AzureKey(key.into()));
    on(&bearer("wrong"), "list").run().fails(1).says("credentials");
    on(&bearer("two\nlines"), "list").run().fails(1).says("special character");
    on(&key("not base64!"), "list").run().fails(2).says("base64");
    on(&key("d3Jvbmc="), "list").run().fails(1).says("403");
    let broken =
        Pair::new("gs").backup().env("GOOGLE_SERVICE_ACCOUNT_KEY", r#"{"type":"hunter2"}"#);
    assert!(!broken.run().fails(2).says("service_account").stderr.contains("hunter2"));
}
