//! Signed requests, for what `object_store` has no call for.

use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::azure::{AzureAccessKey, AzureAuthorizer, AzureCredential};

use super::{Credentials, azurite};
use crate::support::block_on;
use crate::support::http::{Headers, Response};

pub type Pairs<'a> = &'a [(&'a str, &'a str)];

/// `service` is the AWS service that the request is signed for.
pub fn send(
    credentials: &Credentials,
    service: &str,
    (method, url): (&str, &str),
    headers: Pairs,
    body: &[u8],
) -> Response {
    let mut request = http::Request::builder().method(method).uri(url);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    if matches!(method, "PUT" | "POST") {
        request = request.header("content-length", body.len());
    }
    let mut request = request.body(body.to_vec().into()).unwrap();
    match credentials.clone() {
        Credentials::Aws { id, secret } => {
            let keys = AwsCredential { key_id: id, secret_key: secret, token: None };
            let authorizer = AwsAuthorizer::new(&keys, service, "us-east-1");
            authorizer.try_authorize(&mut request, None).unwrap();
        }
        Credentials::AzureKey(key) => {
            let key = AzureCredential::AccessKey(AzureAccessKey::try_new(&key).unwrap());
            AzureAuthorizer::new(&key, azurite::ACCOUNT).try_authorize(&mut request).unwrap();
        }
        Credentials::Bearer(token) => {
            let value = format!("Bearer {token}").parse().unwrap();
            request.headers_mut().insert("authorization", value);
        }
    }
    block_on(async {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let sent = client.request(request.method().clone(), url).headers(request.headers().clone());
        let reply = sent.body(body.to_vec()).send().await.unwrap();
        let headers = reply.headers().iter();
        let headers = headers.map(|(n, value)| (n.to_string(), value.to_str().unwrap().into()));
        Response {
            status: reply.status().as_u16(),
            headers: Headers(headers.collect()),
            body: reply.bytes().await.unwrap().into(),
        }
    })
}

#[track_caller]
pub fn ok(response: Response) -> Response {
    assert!(response.status < 300, "the server answered {}: {}", response.status, response.text());
    response
}

/// The text of every element of this name, which must hold no further elements.
pub fn elements(xml: &str, name: &str) -> Vec<String> {
    let open = format!("<{name}>");
    let texts = xml.split(&open).skip(1).map(|rest| rest.split('<').next().unwrap());
    texts.map(|text| quick_xml::escape::unescape(text).unwrap().into()).collect()
}
