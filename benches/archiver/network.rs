//! S3 to S3 on SeaweedFS, through a proxy that adds nothing or 50 ms to each request.

use std::{thread::sleep, time::Duration};

use crate::{
    data,
    measure::{COST_COLUMNS, heading, rounds, time_archiver},
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

pub fn run() {
    let primary = data::large().copy_to_s3();
    let near = Proxy::logging(s3::endpoint());
    let far = Proxy::start(s3::endpoint(), |_| {
        sleep(Duration::from_millis(50));
        Action::Pass
    });
    let both = |proxy: &Proxy| {
        let (cold, target) = (s3::bucket().via(proxy), Datadir::new());
        (
            time_archiver(backup(&primary.via(proxy), &cold)).0,
            time_archiver(restore(&cold, &target)).0,
        )
    };
    let costs = rounds(|| {
        let (near, far) = (both(&near), both(&far));
        [near.0, far.0, near.1, far.1]
    });
    heading(&format!("500 MB | No delay: {COST_COLUMNS} | 50 ms: {COST_COLUMNS} | Slowdown"));
    for (job, pair) in ["Backup", "Restore"].into_iter().zip(costs.chunks(2)) {
        println!("| {job} | {} | {} | {:.2} |", pair[0], pair[1], pair[1].wall / pair[0].wall);
    }

    let cold = s3::bucket().via(&near);
    heading("Run | Requests");
    for run in ["First backup", "Unchanged commit"] {
        near.clear_log();
        backup(&primary.via(&near), &cold).run().ok();
        println!("| {run} | {} |", near.requests().len());
    }
}
