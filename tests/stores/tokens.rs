//! Token services that are down or named for another store. Each is a stand-in on loopback.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use serde_json::json;

use crate::clouds::{OnClouds, gcs};
use crate::credentials::{Pair, assumed_role, oauth, open_store, server};
use crate::helpers::*;
use crate::support::http::{Request, Response};
use crate::support::proxy::{Action, Proxy};
use crate::support::server::refusing_endpoint;
use crate::support::*;

/// Hangs up and answers 503 in turn, for the first three seconds.
fn starting_service(answer: fn(&Request) -> Response) -> Proxy {
    let (outage, requests) = (Outage::default(), AtomicU32::new(0));
    Proxy::start(&refusing_endpoint(), move |request| match requests.fetch_add(1, SeqCst) % 2 {
        _ if !outage.is_within(3) => Action::Answer(answer(request)),
        0 => Action::DropRequest,
        _ => Action::Answer(Response::new(503, "")),
    })
}

fn host(service: &Proxy) -> &str {
    service.endpoint().trim_start_matches("http://")
}

#[test]
fn a_token_service_that_is_down_for_a_pods_first_seconds_is_waited_for() {
    let pairs = ["s3", "gs", "az"].map(Pair::new);
    let sts = starting_service(assumed_role);
    let [google, entra] = [(); 2].map(|()| starting_service(|_| oauth("token".into())));
    let runs = [
        pairs[0].backup_in_pod(&sts),
        pairs[1].backup().env("GCE_METADATA_HOST", host(&google)),
        pairs[2]
            .backup()
            .env("AZURE_AUTHORITY_HOST", entra.endpoint())
            .env("AZURE_STORAGE_ACCOUNT_NAME", "app")
            .env("AZURE_TENANT_ID", "tenant")
            .env("AZURE_CLIENT_ID", "client")
            .env("AZURE_CLIENT_SECRET", "secret"),
    ];
    for running in runs.map(Archiver::spawn) {
        running.wait().outcome("skipped");
    }
}

#[test]
fn an_upload_outlasts_six_seconds_without_a_token() {
    let (cold, outage, issued) = (gcs::bucket(), Outage::default(), AtomicU32::new(0));
    let metadata = server(move |_| match issued.fetch_add(1, SeqCst) > 0 && outage.is_within(6) {
        true => Response::new(500, ""),
        false => oauth(gcs::TOKEN.into()),
    });
    let revoking = Proxy::once(cold.server(), is_second_part, || Action::s3_error(401, "Expired"));
    backup_to(&cold.via(&revoking), &fixture::plain_tar())
        .env_remove("SECONDARY_GOOGLE_BEARER_TOKEN")
        .env("GCE_METADATA_HOST", host(&metadata))
        .run()
        .outcome("created");
    assert!(metadata.requests().len() > 2);
}

#[test]
fn a_token_service_that_refuses_is_asked_once() {
    let refusing = server(|_| Response::new(400, json!({"error": "invalid_grant"}).to_string()));
    let run = on(&gcs::bucket(), "list").env_remove("SECONDARY_GOOGLE_BEARER_TOKEN");
    run.env("GCE_METADATA_HOST", host(&refusing)).run().fails(1).says("invalid_grant");
    assert_eq!(refusing.requests().len(), 1);
}

#[test]
fn a_token_goes_to_the_shared_endpoint_only_if_that_is_its_own_store() {
    let (files, cold) = (Bucket::dir(), open_store());
    files.put("token", "jwt");
    let token = files.path("token");
    let profile = "[profile vault]\nrole_arn = vault\nweb_identity_token_file = ";
    files.put("config", format!("{profile}{}\n", token.display()));
    let shared = Proxy::start(cold.endpoint(), |request| match &*request.method {
        "POST" => Action::Answer(assumed_role(request)),
        _ => Action::Pass,
    });
    let list = |variable, endpoint: &str| {
        archiver(["list", "--secondary", "s3://cold"])
            .env("AWS_ENDPOINT_URL", shared.endpoint())
            .env("SECONDARY_AWS_ENDPOINT_URL", endpoint)
            .env("AWS_WEB_IDENTITY_TOKEN_FILE", &token)
            .env("AWS_CONFIG_FILE", files.path("config"))
            .env(variable, "vault")
            .run()
    };
    for variable in ["SECONDARY_AWS_ROLE_ARN", "SECONDARY_AWS_PROFILE"] {
        for endpoint in [cold.endpoint(), ""] {
            list(variable, endpoint).fails(1).says("not sent").says("AWS_ENDPOINT_URL_STS");
        }
    }
    assert_eq!(shared.requests().len(), 0);
    list("SECONDARY_AWS_ROLE_ARN", shared.endpoint()).ok();
}

#[test]
fn a_store_with_its_own_credentials_warns_of_an_endpoint_that_it_inherits() {
    let variables = ["AWS_ENDPOINT_URL", "GOOGLE_BASE_URL", "AZURE_STORAGE_ENDPOINT"];
    for (cold, variable) in each_cloud().into_iter().zip(variables) {
        let warns = |scope: &str| {
            let list = archiver(["list", "--secondary", &cold.url()]).without_real_services();
            let set = |list: Archiver, (name, value)| list.env(format!("{scope}{name}"), value);
            let run = cold.env().into_iter().fold(list, set).env(variable, cold.endpoint()).run();
            run.ok().stderr.contains(&format!("set SECONDARY_{variable}"))
        };
        assert_eq!([warns("SECONDARY_"), warns("")], [true, false], "{variable}");
    }
}

#[test]
fn an_empty_session_token_counts_as_unset() {
    let (store, files) = (server(|_| Response::s3_error(404, "NoSuchBucket")), Bucket::dir());
    files.put("keys", "[v]\naws_access_key_id=a\naws_secret_access_key=b\naws_session_token=\n");
    for profile in ["", "v"] {
        archiver(["list", "--secondary", "s3://cold", "--secondary-endpoint", store.endpoint()])
            .env("AWS_SESSION_TOKEN", "")
            .env("AWS_SHARED_CREDENTIALS_FILE", files.path("keys"))
            .env("SECONDARY_AWS_PROFILE", profile)
            .run()
            .fails(1)
            .says("the bucket does not exist");
    }
    assert_eq!(store.count(|it| it.headers.get("x-amz-security-token").is_some()), 0);
}
