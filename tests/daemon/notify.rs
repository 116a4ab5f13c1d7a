//! `--notify`, in the daemon and in the commands that a CronJob runs.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering::SeqCst},
};

use serde_json::{Value, json};

use crate::{
    helpers::*,
    support::{
        http::Response,
        proxy::{Action, Proxy},
        server::refusing_endpoint,
        *,
    },
};

const SECRET: &str = "T0-5ec2e7-h00k";

/// A chat service, which keeps the messages that it answers with 200.
struct Chat {
    server: Proxy,
    status: Arc<AtomicU16>,
    messages: Arc<Mutex<Vec<Value>>>,
    state_dir: Bucket,
}

impl Chat {
    fn new() -> Chat {
        let (status, messages) = (Arc::new(AtomicU16::new(200)), Arc::<Mutex<Vec<_>>>::default());
        let (answer, kept) = (status.clone(), messages.clone());
        let server = Proxy::start(&refusing_endpoint(), move |request| {
            let status = answer.load(SeqCst);
            if status == 200 && request.is("POST", SECRET) {
                kept.lock().unwrap().push(serde_json::from_slice(&request.body).unwrap());
            }
            Action::Answer(Response::new(status, ""))
        });
        Chat { server, status, messages, state_dir: Bucket::dir() }
    }

    fn flags(&self) -> [String; 4] {
        let url = format!("{}/hooks/{SECRET}", self.server.endpoint());
        ["--notify".into(), url, "--notify-state-dir".into(), self.state_dir.url().into()]
    }

    fn messages(&self) -> Vec<Value> {
        self.messages.lock().unwrap().clone()
    }

    fn events(&self) -> Vec<String> {
        self.messages().iter().map(|it| it["event"].as_str().unwrap().into()).collect()
    }

    /// The message with this number, counted from 1, which must be the last so far.
    #[track_caller]
    fn wait_for(&self, number: usize, event: &str, text: &str) -> Value {
        wait_until(&format!("message {number} comes"), || self.messages().len() >= number);
        let mut messages = self.messages();
        assert_eq!(messages.len(), number, "{messages:#?}");
        let message = messages.pop().unwrap();
        assert_eq!(message["event"], event, "{message:#}");
        for field in ["text", "content", "message"] {
            assert!(message[field].as_str().unwrap().contains(text), "{message:#}");
        }
        assert!(!message.to_string().contains(SECRET), "{message:#}");
        message
    }
}

/// A connection to S3 that refuses every request while the flag is set.
fn lockable() -> (Proxy, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(200));
    let answer = status.clone();
    let rule = move |_: &mut _| match answer.load(SeqCst) {
        200 => Action::Pass,
        status => Action::s3_error(status, "AccessDenied"),
    };
    (Proxy::start(s3::endpoint(), rule), status)
}

#[test]
fn an_outage_is_one_message_however_often_it_is_retried_and_its_end_is_another() {
    let (chat, cold, (proxy, store)) = (Chat::new(), s3::bucket(), lockable());
    store.store(403, SeqCst);
    chat.status.store(500, SeqCst);
    let command = run(&fixture::small().bucket(), &cold.via(&proxy), EVERY_SECOND);
    let daemon = Daemon::start(command.args(chat.flags()).args(["--follow-wal", "-v"]));
    daemon.wait_for_metric("notification_failures_total", |count| count > 0.0);
    chat.status.store(200, SeqCst);
    let message = chat.wait_for(1, "failed", "AccessDenied");
    assert!(message["title"].as_str().unwrap().contains(cold.url()));
    let failed = daemon.metric(FAILURES);
    daemon.wait_for_metric(FAILURES, |count| count > failed + 2.0);

    store.store(200, SeqCst);
    chat.wait_for(2, "recovered", "no longer fails");
    let stopped = daemon.stop().ok().says("cannot send the notification to 127.0.0.1");
    assert!(!stopped.stderr.contains(SECRET), "{stopped}");
    assert_eq!(chat.events(), ["failed", "recovered"]);
    let headers = chat.server.requests().pop().unwrap().headers;
    assert_eq!(headers.get("content-type"), Some("application/json"));
    assert_eq!(headers.get("x-message"), Some("{{.message}}"));
}

#[test]
fn a_replaced_database_is_announced_until_it_is_accepted() {
    let (chat, primary, cold) =
        (Chat::new(), fixture::small().copy(), backed_up(&fixture::small()));
    primary.mirror(&fixture::second_generation().bucket());
    let process = run(&primary, &cold, EVERY_SECOND).args(chat.flags()).args(FAST_POLL).spawn();
    chat.wait_for(1, "failed", "archiver restore --secondary");
    wait_until("it is backed up", || commits(&cold).len() == 2);
    archiver(["accept"]).secondary(&cold).run().ok();
    chat.wait_for(2, "recovered", "accepted");
    stop(process).ok();
}

#[test]
fn a_broken_member_of_a_fleet_hides_no_later_failure() {
    let (chat, history, cold) = (Chat::new(), fixture::history(), Bucket::dir());
    let primary = fleet_of(&["early", "fine", "late"], &history[0]);
    let failing =
        |name| format!(r#"database_failing{{database="{name}",task="backup",kind="damaged"}}"#);
    tenant(&primary, "early").put(MANIFEST, "{");
    let daemon =
        Daemon::start(run(&primary, &cold, EVERY_SECOND).arg("--fleet").args(chat.flags()));
    assert_eq!(chat.wait_for(1, "failed", "early: ")["databases"], json!(["early"]));

    tenant(&primary, "late").put(MANIFEST, "{");
    assert_eq!(chat.wait_for(2, "failed", "late: ")["databases"], json!(["late"]));
    assert_eq!(["early", "late"].map(|name| daemon.metric(&failing(name))), [1.0; 2]);
    assert_eq!(daemon.metric(r#"databases_failing{task="backup"}"#), 2.0);

    advance(&primary, &["late"], &history[0]);
    assert_eq!(chat.wait_for(3, "recovered", "late: ")["databases"], json!(["late"]));
    assert_eq!(["early", "late"].map(|name| daemon.find(&failing(name))), [Some(1.0), None]);
}

#[test]
fn an_app_that_ends_at_once_still_has_a_failed_start_a_restore_and_a_failed_exit_announced() {
    let (chat, primary, cold, (proxy, store)) =
        (Chat::new(), Bucket::dir(), s3::bucket(), lockable());
    backup(&fixture::small().bucket(), &cold).run().outcome("created");
    let start = |grace| {
        let command = run(&primary, &cold.via(&proxy), &yearly()).args(chat.flags());
        command.args(["--restore-if-absent", "--grace-period", grace, "--", "true"]).run()
    };
    store.store(403, SeqCst);
    start("5m").fails(1);
    start("5m").fails(1);
    chat.wait_for(1, "failed", "the app was not started");

    store.store(200, SeqCst);
    start("5m").ok();
    chat.wait_for(3, "restored", "commit 4");
    store.store(403, SeqCst);
    start("4s").ok();
    assert_eq!(chat.events(), ["failed", "recovered", "restored", "failed"]);
}

#[test]
fn a_start_with_neither_a_database_nor_a_backup_is_announced() {
    let chat = Chat::new();
    let command = run(&Bucket::dir(), &Bucket::dir(), &yearly()).args(chat.flags());
    command.args(["--restore-if-absent", "--grace-period", "5m", "--", "true"]).run().ok();
    chat.wait_for(1, "empty", "starting with a new database");
}

#[test]
fn a_restore_is_announced_though_the_service_was_down_or_the_app_cannot_start() {
    let (chat, cold) = (Chat::new(), backed_up(&fixture::small()));
    let start = |primary: &Bucket, cold: &Bucket, app| {
        let command = run(primary, cold, &yearly()).args(chat.flags());
        command.args(["--restore-if-absent", "--grace-period", "5m", "--", app]).run()
    };
    start(&Bucket::dir(), &cold, "no-such-app").fails(2);
    chat.wait_for(2, "restored", "commit 4");

    let primary = Bucket::dir();
    chat.status.store(503, SeqCst);
    start(&primary, &cold, "true").ok().says("cannot send the notification");
    chat.status.store(200, SeqCst);
    start(&primary, &cold, "true").ok();
    start(&primary, &cold, "true").ok();
    assert_eq!(chat.events(), ["failed", "restored", "restored"]);
}

#[test]
fn an_outage_over_many_lives_of_the_daemon_is_one_message_and_its_end_is_another() {
    let (chat, primary, cold, (proxy, store)) =
        (Chat::new(), fixture::small().bucket(), s3::bucket(), lockable());
    archiver(["archive-wal"]).primary(&primary).secondary(&cold).run().ok();
    let command = || {
        let command = run(&primary, &cold.via(&proxy), &yearly()).args(chat.flags());
        command.args(["--follow-wal", "--grace-period", "5m"])
    };
    store.store(403, SeqCst);
    for _ in 0..2 {
        let script = r#"until [ -e "$0" ]; do sleep 0.05; done; exit 1"#;
        let signal = Bucket::dir();
        let mut process =
            command().args(["--", "sh", "-c", script]).arg(signal.path("end")).spawn();
        process.wait_for_log("the backup did not succeed");
        signal.put("end", "");
        process.wait().exits(1);
    }
    chat.wait_for(1, "failed", "AccessDenied");

    store.store(200, SeqCst);
    let process = command().spawn();
    chat.wait_for(2, "recovered", "archiving no longer fails");
    stop(process).ok();
    assert_eq!((chat.messages().len(), chat.state_dir.keys().len()), (2, 0));
}

#[test]
fn damage_that_the_last_wal_pass_finds_is_announced_and_a_restart_does_not_end_it() {
    let (chat, primary, cold) = (Chat::new(), fixture::small().copy(), Bucket::dir());
    archive::damage_page(&primary, 0);
    let command = || {
        let command = run(&primary, &cold, &yearly()).args(chat.flags());
        command.args(["--follow-wal", "--grace-period", "5m", "--", "true"])
    };
    command().run().ok();
    chat.wait_for(1, "failed", "damaged");
    command().run().ok();
    assert_eq!(chat.events(), ["failed"]);
}

#[test]
fn a_failure_that_could_not_be_sent_is_sent_by_the_next_daemon() {
    let (chat, primary, cold) =
        (Chat::new(), fixture::small().bucket(), backed_up(&fixture::small()));
    let start = |schedule: &str, sql| {
        let command = run(&primary, &cold, &yearly()).args(chat.flags());
        let command = command.args(["--drill-schedule", schedule, "--sql", sql, "--engine-dir"]);
        command.arg(tools::tool("engine")).spawn()
    };
    chat.status.store(503, SeqCst);
    let mut first = start(EVERY_SECOND, "TABLE nowhere");
    first.wait_for_log("the drill did not succeed");
    stop(first).ok().says("cannot send the notification");
    let record = String::from_utf8(chat.state_dir.get(&chat.state_dir.keys()[0])).unwrap();
    assert!(!record.contains(SECRET), "{record}");

    chat.status.store(200, SeqCst);
    let second = start(&yearly(), "SELECT true");
    chat.wait_for(1, "failed", "\"nowhere\" does not exist");
    stop(second).ok();
}

#[test]
fn a_check_that_passes_does_not_end_the_failure_of_another() {
    let (chat, history) = (Chat::new(), fixture::history());
    let cold = backed_up(&history[0]);
    let older = cold.entries()[0]["key"].as_str().unwrap().to_owned();
    backup(&history[1].bucket(), &cold).run().outcome("created");
    cold.edit(&older, |bytes| bytes[5000] ^= 1);
    let verify = || archiver(["verify"]).secondary(&cold).args(chat.flags());
    verify().arg("--all").run().exits(3);
    verify().run().ok();
    let lagging =
        |lag| status(&history[2].bucket(), &cold).args(chat.flags()).args(["--max-lag", lag]);
    lagging("0s").run().exits(3);
    lagging("365d").run().ok();
    assert_eq!(chat.events(), ["failed", "failed"]);
}

#[test]
fn a_job_announces_each_problem_once_over_its_runs() {
    let (chat, primary, cold) = (Chat::new(), fixture::small().copy(), Bucket::dir());
    let job = || backup(&primary, &cold).args(chat.flags());
    job().run().ok();
    primary.delete(MANIFEST);
    job().arg("--dry-run").run().exits(3);
    assert_eq!(chat.messages().len(), 0);

    chat.status.store(404, SeqCst);
    let undelivered = job().run().exits(3).says("cannot send the notification");
    assert!(!undelivered.stderr.contains(SECRET), "{undelivered}");
    chat.status.store(200, SeqCst);
    job().run().exits(3);
    job().run().exits(3);
    chat.wait_for(1, "failed", "has vanished");
    // Another job's success says nothing of this one.
    backup(&fixture::small().bucket(), &Bucket::dir()).args(chat.flags()).run().ok();

    primary.mirror(&fixture::second_generation().bucket());
    job().run().ok();
    job().run().ok();
    chat.wait_for(2, "failed", "was replaced");
    archiver(["accept"]).secondary(&cold).run().ok();
    job().run().ok();
    job().run().ok();
    chat.wait_for(3, "recovered", "backup-once no longer fails");
    assert_eq!(chat.state_dir.keys().len(), 0);
}

#[test]
fn a_job_for_a_fleet_names_the_members_that_begin_to_fail() {
    let (chat, cold) = (Chat::new(), Bucket::dir());
    let primary = fleet_of(&["early", "late"], &fixture::small());
    for (number, name) in [(1, "early"), (2, "late")] {
        tenant(&primary, name).put(MANIFEST, "{");
        backup(&primary, &cold).arg("--fleet").args(chat.flags()).run().exits(3);
        assert_eq!(chat.wait_for(number, "failed", "is broken")["databases"], json!([name]));
    }
}

#[test]
fn every_unattended_command_announces_its_failure_and_no_secret() {
    let (chat, primary, other) = (Chat::new(), fixture::small().bucket(), Bucket::dir());
    let commands: [&[&str]; 7] = [
        &["backup-once", "--primary", primary.url()],
        &["archive-wal", "--primary", primary.url()],
        &["status", "--primary", primary.url()],
        &["copy", "--copy-to", other.url()],
        &["prune"],
        &["verify"],
        &["drill"],
    ];
    let with_password = format!("s3://key:{SECRET}@cold/db");
    for (at, command) in commands.into_iter().enumerate() {
        archiver(command).args(["--secondary", &with_password]).args(chat.flags()).run().fails(2);
        chat.wait_for(at + 1, "failed", &format!("{} failed", command[0]));
    }

    // A hint repeats the command that was typed.
    let drill = archiver(["drill", "--seq", "77", "--engine-dir"]).arg(tools::tool("engine"));
    let refused = drill.secondary(&backed_up(&fixture::small())).args(chat.flags()).run().fails(1);
    assert!(!refused.hints().is_empty() && !refused.stderr.contains(SECRET), "{refused}");
    chat.wait_for(8, "failed", "no backup of commit 77");

    let wrong = backup(&primary, &other).env("ARCHIVER_NOTIFY", format!("host/{SECRET}")).run();
    assert!(!wrong.fails(2).says("--notify must look like").stderr.contains(SECRET));
}
