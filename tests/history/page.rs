//! The page of `--html`.

use std::{path::Path, process::Command};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    helpers::*,
    rollbacks::rolled_back,
    statements::{ODD_NAME, scenario},
    support::{
        peer::Writer,
        tools::{repo_path, tool},
        *,
    },
};

/// Runs one scenario of `page.mjs` in Chromium, and returns what it printed.
fn in_browser(scenario: &str, page: &Path, expected: &Value) -> Value {
    let output = Command::new(tool("node-with-playwright"))
        .arg(repo_path("tests/history/page.mjs"))
        .args([scenario.as_ref(), page.as_os_str(), expected.to_string().as_ref()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_page_appears_whole_or_not_at_all() {
    let (cold, out) = (scenario().bucket(), Bucket::dir());
    let write = |name| history(&cold).arg("--html").arg(out.path(name));
    write("missing/page.html").run().fails(1);
    write("").run().fails(2);
    write("page.html").args(["--table", "nothing"]).run().fails(1);
    assert_eq!(std::fs::read_dir(out.url()).unwrap().count(), 0);
    write("page.html").run().ok().prints("0 gaps");
    let page = String::from_utf8(out.get("page.html")).unwrap();
    assert_eq!(page.matches("</script>").count(), 2, "a name ends a script");
}

#[test]
#[ignore = "needs Chromium"]
fn names_stay_text_and_every_copied_command_works() {
    let (cold, out) = (scenario().bucket(), Bucket::dir());
    let all = transactions(history(&cold).arg("--html").arg(out.path("page.html")));
    let expected = json!({"count": all.len(), "oddName": ODD_NAME, "xid": all[3]["xid"]});
    let copied = in_browser("scenario", &out.path("page.html"), &expected);
    let [undo, query, open, restore] =
        [0, 1, 2, 3].map(|at| offered(copied[at].as_str().unwrap(), &out));
    undo.run().ok().prints("public.users: put back 900 deleted rows");
    assert!(out.has("undo.sql"));
    query.run().ok().prints(&format!("(1 row, at commit {} ", all[2]["commitSeq"]));
    let mut server = open.spawn();
    server.wait_for_log(&format!("serving a copy of commit {} ", all[2]["commitSeq"]));
    server.signal(Signal::INT);
    server.wait().ok().prints("postgresql://");
    assert_eq!(restore.arg("--json").run().ok().json()["next"]["lsn"], all[3]["lsn"]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_commands_work_where_a_rollback_gave_an_xid_out_twice() {
    let (cold, out) = (rolled_back(), Bucket::dir());
    let all = transactions(history(&cold).arg("--html").arg(out.path("page.html")));
    let copied = in_browser("rollback", &out.path("page.html"), &json!({}));
    let run = |row: usize, at: usize| offered(copied[row][at].as_str().unwrap(), &out).run().ok();
    // A lost transaction has no undo, and its first command queries the state that had it.
    run(0, 0).prints(&format!("(1 row, at commit {} ", all[2]["commitSeq"]));
    run(1, 0).prints("remove 10 inserted rows");
    run(1, 1).prints(&format!("(1 row, at commit {} ", all[0]["commitSeq"]));
}

#[test]
#[ignore = "needs Chromium"]
fn one_bad_write_is_found_among_100_000_transactions() {
    let (primary, cold, out) = (Bucket::dir(), Bucket::dir(), Bucket::dir());
    let mut writer = Writer::open(&primary);
    writer.sql("CREATE TABLE events (id int)");
    keep_up(&primary, &cold);
    writer.sql(
        "DO $$ BEGIN FOR i IN 1..100000 LOOP
           IF i = 60000 THEN DELETE FROM events; ELSE INSERT INTO events VALUES (i); END IF;
           COMMIT;
         END LOOP; END $$",
    );
    keep_up(&primary, &cold);
    writer.compact();
    backup(&primary, &cold).run().ok();

    let scratch = out.path("missing");
    history(&cold).arg("--scratch-dir").arg(scratch).run().fails(1).says("--scratch-dir");
    history(&cold)
        .arg("--html")
        .arg(out.path("page.html"))
        .run()
        .ok()
        .prints("100000 transactions");
    assert_eq!(in_browser("large", &out.path("page.html"), &json!({})), "events: 59999 deleted");
}
