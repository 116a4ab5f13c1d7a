//! However a transaction shifts, swaps and reuses keys, and whatever is written later, the script
//! of `undo` loses no row and gives no write to another row. `UNDO_SEED` chooses other cases.

use fastrand::Rng;
use serde::Deserialize;

use crate::{
    app::{App, PGLITE},
    undo_property::setting,
};

/// A row's `tag` never changes, and a child's `owner` is the tag of the row that it was made for.
const SET_UP: &str = "
    CREATE TABLE p@ (id int PRIMARY KEY, tag text, body text);
    CREATE TABLE c@ (id serial PRIMARY KEY, owner text, p int REFERENCES p@ ON UPDATE CASCADE ON DELETE CASCADE);
    INSERT INTO p@ SELECT g, 'old' || g, '' FROM generate_series(1, 5) g;
    INSERT INTO c@ (owner, p) SELECT tag, id FROM p@ WHERE id % 2 = 1;";

const STATE: &str = "SELECT @ AS at,
    (SELECT coalesce(json_agg(p ORDER BY id), '[]') FROM p@ p) AS parents,
    (SELECT coalesce(json_agg(c ORDER BY id), '[]') FROM (SELECT c.id, owner, tag FROM c@ c LEFT JOIN p@ p ON p.id = c.p) c) AS children";

#[derive(Debug, Deserialize, PartialEq)]
struct State {
    parents: Vec<Parent>,
    children: Vec<Child>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Parent {
    id: i32,
    tag: String,
    body: String,
    note: Option<String>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Child {
    id: i32,
    owner: String,
    tag: Option<String>,
}

impl State {
    fn with_tag(&self, tag: &str) -> Vec<&Parent> {
        self.parents.iter().filter(|it| it.tag == tag).collect()
    }
}

fn move_if_free(from: u32, to: u32) -> String {
    format!("UPDATE p@ SET id = {to} WHERE id = {from} AND {to} NOT IN (SELECT id FROM p@);")
}

fn insert(id: u32, tag: &str) -> String {
    format!("INSERT INTO p@ VALUES ({id}, '{tag}', '') ON CONFLICT DO NOTHING;")
}

fn bad_write(rng: &mut Rng) -> String {
    let leaves_no_trace = rng.u8(..4) == 0;
    let step = |at| {
        let (a, b, tag) = (rng.u32(1..=5), rng.u32(1..=6), format!("bad{at}"));
        match rng.u8(..7) {
            0 | 1 if leaves_no_trace => format!(
                "CREATE TEMP TABLE copy AS SELECT id + 1, tag, body FROM p@ WHERE id >= {a};
                 DELETE FROM p@ WHERE id >= {a}; INSERT INTO p@ TABLE copy; DROP TABLE copy;"
            ),
            0 => format!("UPDATE p@ SET body = 'bad' WHERE id >= {a};"),
            1 | 2 => format!(
                "UPDATE p@ SET id = -id WHERE id >= {a}; UPDATE p@ SET id = 1 - id WHERE id < 0; {}",
                if rng.bool() { insert(a, &tag) } else { String::new() }
            ),
            3 => move_if_free(a, 99) + &move_if_free(b, a) + &move_if_free(99, b),
            4 => move_if_free(a, 20 + b) + &insert(a, &tag),
            5 => format!("DELETE FROM p@ WHERE id = {a}; {}", move_if_free(b, a)),
            _ => format!("DELETE FROM p@ WHERE id = {a}; {}", insert(a, &tag)),
        }
    };
    (0..3).map(step).collect::<Vec<_>>()[..rng.usize(1..=3)].concat()
}

fn later_writes(rng: &mut Rng) -> String {
    let step = |at: u32| {
        let id = rng.u32(1..=6);
        match rng.u8(..8) {
            0 | 1 => format!("UPDATE p@ SET body = 'later' WHERE id = {id};"),
            2 | 3 => format!("INSERT INTO c@ (owner, p) SELECT tag, id FROM p@ WHERE id = {id};"),
            4 => format!(
                "ALTER TABLE p@ ADD IF NOT EXISTS note text; UPDATE p@ SET note = tag WHERE id = {id};"
            ),
            5 => format!("DELETE FROM p@ WHERE id = {id};"),
            6 => move_if_free(id, 40 + at),
            _ => insert(id, &format!("later{at}")),
        }
    };
    (0..2).map(step).collect::<Vec<_>>()[..rng.usize(..=2)].concat()
}

/// What the script must not have done, given the states after each of the three writes and after it.
fn harm([first, bad, later, end]: [&State; 4], has_left_rows: bool) -> Option<String> {
    for Parent { tag, .. } in &first.parents {
        let (is_there, was_deleted) =
            (!later.with_tag(tag).is_empty(), bad.with_tag(tag).is_empty());
        let least = usize::from(is_there || (was_deleted && !has_left_rows));
        if !(least..=usize::from(is_there || was_deleted)).contains(&end.with_tag(tag).len()) {
            return Some(format!("{tag} is there {} times", end.with_tag(tag).len()));
        }
    }
    let is_later_write = |it: &&Parent| {
        it.body == "later"
            || it.note.is_some()
            || it.tag.starts_with("later")
            || (40..42).contains(&it.id)
    };
    let writes = |state: &State| {
        let rows = state.parents.iter().filter(is_later_write);
        let mut rows =
            Vec::from_iter(rows.map(|it| (it.tag.clone(), it.body == "later", it.note.clone())));
        rows.sort();
        rows
    };
    if writes(later) != writes(end) {
        return Some("a later write is lost, or on another row".into());
    }
    if let Some(child) = end.children.iter().find(|it| it.tag.as_ref() != Some(&it.owner)) {
        return Some(format!("{child:?} has another parent"));
    }
    if let Some(child) = later.children.iter().find(|it| !end.children.contains(it)) {
        return Some(format!("{child:?} is lost"));
    }
    (bad == later && end != first).then(|| "nothing was written later, yet not all is back".into())
}

#[test]
fn no_row_is_lost_and_no_later_write_goes_to_another_row() {
    let seed = setting("UNDO_SEED", 0);
    let mut rng = Rng::with_seed(seed);
    let cases = Vec::from_iter(
        (0..setting("UNDO_CASES", 48)).map(|_| (bad_write(&mut rng), later_writes(&mut rng))),
    );
    let each = |part: fn(&(String, String)) -> &str| {
        Vec::from_iter(
            cases.iter().enumerate().map(|(at, it)| part(it).replace('@', &at.to_string())),
        )
    };
    let states = |app: &mut App| -> Vec<State> {
        serde_json::from_value(app.read(&(each(|_| STATE).join(" UNION ALL ") + " ORDER BY at")))
            .unwrap()
    };

    let mut app = App::start(PGLITE);
    app.write(&each(|_| SET_UP).concat());
    let first = states(&mut app);
    let written = app.write(&format!(
        "BEGIN; {} SELECT pg_current_xact_id()::text AS xid; COMMIT",
        each(|it| &it.0).concat()
    ));
    let bad = states(&mut app);
    app.write(&each(|it| &it.1).concat());
    let later = states(&mut app);
    let xid = written.rows[0]["xid"].as_str().unwrap();
    let script = app.command(&["undo", "--xid", xid]).run().ok().stdout;
    let warnings = app.must("transaction", &script)["warnings"].to_string();
    let end = states(&mut app);

    for (at, (bad_sql, later_sql)) in cases.iter().enumerate() {
        let history = [&first[at], &bad[at], &later[at], &end[at]];
        if let Some(what) = harm(history, warnings.contains(&format!("public.p{at}: "))) {
            panic!("UNDO_SEED={seed}, case {at}: {what}\n{bad_sql}\n{later_sql}\n{:?}", end[at]);
        }
    }
    app.must("transaction", &script);
    assert_eq!(states(&mut app), end, "a second run changed something");
}
