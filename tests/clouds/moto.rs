//! moto: S3 with Glacier, Object Lock and IAM. Its thaws finish at once, and its conditional
//! writes are not atomic, so races cannot be tested on it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use object_store::aws::{AmazonS3, AmazonS3Builder};
use serde_json::json;

use super::signed::{self, Pairs, ok};
use super::{Cloud, Credentials, Kind};
use crate::support::server::{Server, free_ports};
use crate::support::tools::tool;

struct Moto {
    _server: Server,
    endpoint: String,
    admin: Credentials,
}

static WITHOUT_IAM: LazyLock<Moto> = LazyLock::new(|| Moto::start(&[]));

/// moto leaves its first three requests unchecked, and they create the administrator.
static WITH_IAM: LazyLock<Moto> = LazyLock::new(|| {
    let mut moto = Moto::start(&[("INITIAL_NO_AUTH_ACTION_COUNT", "3")]);
    let statement = json!({"Effect": "Allow", "Action": "*", "Resource": "*"});
    let policy = json!({"Version": "2012-10-17", "Statement": [statement]});
    moto.admin = moto.user(&[policy.to_string()]);
    moto
});

/// A new bucket on a server that accepts any credentials.
pub fn bucket() -> Cloud {
    WITHOUT_IAM.bucket(&[])
}

/// [`bucket`] with Object Lock, and so with versioning.
pub fn lockable_bucket() -> Cloud {
    WITHOUT_IAM.bucket(OBJECT_LOCK)
}

/// A new bucket on a server that checks signatures and policies.
pub fn iam_bucket() -> Cloud {
    WITH_IAM.bucket(&[])
}

pub fn lockable_iam_bucket() -> Cloud {
    WITH_IAM.bucket(OBJECT_LOCK)
}

/// A new user of the server with IAM, who has these policy documents.
pub fn iam_user(policies: &[String]) -> Credentials {
    WITH_IAM.user(policies)
}

const OBJECT_LOCK: Pairs = &[("x-amz-bucket-object-lock-enabled", "true")];

impl Moto {
    fn start(env: Pairs) -> Moto {
        let [port] = free_ports();
        let args = ["-H", "127.0.0.1", "-p", &port.to_string()];
        let server = Server::spawn(&tool("moto_server"), args, env, &[]);
        server.wait_for_port(port);
        Moto {
            _server: server,
            endpoint: format!("http://127.0.0.1:{port}"),
            admin: Credentials::Aws { id: "moto".into(), secret: "moto-secret-5d2e".into() },
        }
    }

    fn bucket(&self, headers: Pairs) -> Cloud {
        let cloud = Cloud::new(Kind::S3, &self.endpoint, self.admin.clone());
        ok(cloud.bucket_request("PUT", "", headers, b""));
        cloud
    }

    fn user(&self, policies: &[String]) -> Credentials {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("user-{}", NEXT.fetch_add(1, Relaxed));
        self.iam("CreateUser", &name, &[]);
        for (n, policy) in policies.iter().enumerate() {
            let fields = [("PolicyName", &*format!("policy-{n}")), ("PolicyDocument", policy)];
            self.iam("PutUserPolicy", &name, &fields);
        }
        let key = self.iam("CreateAccessKey", &name, &[]);
        let field = |name| signed::elements(&key, name).remove(0);
        Credentials::Aws { id: field("AccessKeyId"), secret: field("SecretAccessKey") }
    }

    fn iam(&self, action: &str, user: &str, fields: Pairs) -> String {
        let form = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("Action", action), ("Version", "2010-05-08"), ("UserName", user)])
            .extend_pairs(fields)
            .finish();
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        let url = format!("{}/", self.endpoint);
        ok(signed::send(&self.admin, "iam", ("POST", &url), &headers, form.as_bytes())).text()
    }
}

pub(super) fn client(endpoint: &str, bucket: &str, id: &str, secret: &str) -> AmazonS3 {
    AmazonS3Builder::new()
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_region("us-east-1")
        .with_bucket_name(bucket)
        .with_access_key_id(id)
        .with_secret_access_key(secret)
        .build()
        .unwrap()
}
