//! A service that takes the bucket only in the host name. It is reached as an HTTP proxy on
//! loopback, so no name is looked up.

use crate::clouds::{OnClouds, moto};
use crate::helpers::*;
use crate::support::proxy::Action;
use crate::support::*;

#[test]
fn a_flag_or_a_variable_puts_the_bucket_in_the_host_name() {
    let cold = moto::bucket();
    let (name, address) = (cold.name.clone(), cold.server().replace("http://", ""));
    let service = proxy(&cold, move |request| {
        let Some(path) = request.target.strip_prefix(&format!("http://{name}.localhost/")) else {
            return Action::s3_error(403, "SecondLevelDomainForbidden");
        };
        request.target = format!("/{name}/{path}");
        request.headers.set("host", &address);
        Action::Pass
    });
    let run = |command| {
        archiver([command, "--json", "--secondary", &cold.url()])
            .args(["--secondary-endpoint", "http://localhost"])
            .without_real_services()
            .env("HTTP_PROXY", service.endpoint())
    };
    run("list").run().fails(1).says("--secondary-virtual-hosted");
    let backup = run("backup-once").primary(&fixture::plain_tar().bucket());
    let entry = backup.arg("--secondary-virtual-hosted").run().outcome("created");
    let listed = run("list").env("SECONDARY_AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true").run();
    assert_eq!(listed.ok().json()["backups"][0], entry);

    on(&cold, "list").arg("--secondary-virtual-hosted").run().fails(2).says("host name");
}

#[test]
fn the_variable_for_all_stores_does_not_stop_one_that_has_no_host_names() {
    let run = on(&moto::bucket(), "list").env("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true").run();
    run.ok().says("is ignored").says("--secondary-virtual-hosted");
}
