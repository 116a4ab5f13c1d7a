//! Random schemas and transactions. Each case is SQL in which `@` stands for its schema.

use fastrand::Rng;

const ROWS: u32 = 12;

/// Each type, with values that are easy to get wrong. Any may also be NULL.
const TYPES: &[(&str, &[&str])] = &[
    (
        "text",
        &[
            "''",
            "'NULL'",
            "'it''s'",
            r"'back\slash\'",
            r"E'a\nb\r\t\x1b[2J'",
            r"E'\uFEFF😀'",
            "'$sql$; -- :x'",
            "repeat(md5('x'), 9000)",
        ],
    ),
    ("float8", &["'NaN'", "'-Infinity'", "'-0'", "0", "0.1::float8 + 0.2", "5e-324"]),
    ("numeric", &["'NaN'", "1.0", "1.00", "1e40 + 1"]),
    (
        "bytea",
        &[
            "''",
            r"'\x00ff5c27'",
            "(SELECT string_agg(sha512(n::text::bytea), '') FROM generate_series(1, 200) n)",
        ],
    ),
    (
        "text[]",
        &["'{}'", r#"ARRAY[NULL, 'NULL', 'a,b', '"', '\']"#, "'[0:1]={a,b}'", "'{{a},{b}}'"],
    ),
    ("jsonb", &["'null'", r#"'{"a": [1.10, "\"\\"], "b": 123456789012345678901234567890}'"#]),
    ("json", &[r#"'{"a":1,  "a":2}'"#, r#"'"\u0000"'"#]),
    (
        "timestamptz",
        &["'infinity'", "'2026-03-29 01:30:00.000001+05:45'", "'0001-01-01 00:00Z BC'"],
    ),
    ("interval", &["'1 day'", "'24 hours'", "'-1 mon 2 days -0.5 s'"]),
    ("boolean", &["true", "false"]),
    ("char(3)", &["'a'", "'abc'"]),
    ("bit(3)", &["'101'", "'000'"]),
    ("point", &["'(0.1,NaN)'", "'(1,2)'"]),
    ("inet", &["'10.0.0.1'", "'10.0.0.1/8'"]),
    ("int4range", &["'empty'", "'[1,)'"]),
    ("public.pair", &["ROW(NULL, NULL)", r#"ROW('"(,\', 1)"#]),
    ("public.mood", &["'sad'", "'it''s ok'"]),
];
const VECTOR: (&str, &[&str]) = ("vector(2)", &["'[0.1,-0]'", "'[1e-38,3.4e38]'"]);

/// What the cases need, outside their own schemas.
pub const COMMON: &str = "
    CREATE TYPE public.pair AS (a text, b int);
    CREATE TYPE public.mood AS ENUM ('sad', 'it''s ok');
    CREATE FUNCTION public.audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE format('INSERT INTO %I.audit VALUES (%L)', TG_TABLE_SCHEMA, TG_OP);
      IF TG_OP = 'DELETE' THEN RETURN OLD; END IF;
      NEW.version := NEW.version + 1;
      RETURN NEW;
    END $$;";

const TABLE_NAMES: [&str; 4] = ["t", r#""Order""#, r#""a ""b"" 'c'; \d""#, "\"new\nline\""];
const COLUMN_NAMES: [&str; 4] = ["t", r#""select""#, r#""it's %s ""x""""#, "before"];

pub struct Case {
    pub setup: String,
    pub bad: String,
    /// Gives the same rows whether or not `bad` has happened.
    pub later: String,
}

struct Table {
    name: String,
    has_key: bool,
    columns: Vec<(&'static str, &'static str, &'static [&'static str])>,
}

impl Table {
    fn insert(&self, rng: &mut Rng, ids: impl Iterator<Item = u32>) -> String {
        let names: String = self.columns.iter().map(|(name, ..)| format!(", {name}")).collect();
        let row = |id| {
            let values: String =
                self.columns.iter().map(|it| format!(", {}", value(rng, it.1, it.2))).collect();
            format!("({id}, {id}{values})")
        };
        let rows = ids.map(row).collect::<Vec<_>>().join(", ");
        format!(
            "INSERT INTO {} (id, place{names}) OVERRIDING SYSTEM VALUE VALUES {rows};\n",
            self.name
        )
    }
}

fn value(rng: &mut Rng, kind: &str, values: &[&str]) -> String {
    format!("({})::{kind}", values.get(rng.usize(..=values.len())).unwrap_or(&"NULL"))
}

fn pick<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a T {
    &items[rng.usize(..items.len())]
}

pub fn case(rng: &mut Rng, has_vectors: bool) -> Case {
    let mut setup = String::from("CREATE SCHEMA @; CREATE TABLE @.audit (what text);\n");
    let count = rng.usize(2..=TABLE_NAMES.len());
    let tables: Vec<_> =
        (0..count).map(|at| create_table(rng, at, has_vectors, &mut setup)).collect();
    // Any table may refer to any other or to itself, so there are cycles.
    for child in &tables {
        let (name, parent) = (&child.name, pick(rng, &tables));
        if parent.has_key {
            let action = pick(rng, &["CASCADE", "SET NULL"]);
            setup += &format!(
                "ALTER TABLE {name} ADD FOREIGN KEY (parent) REFERENCES {} (id) ON DELETE {action} ON UPDATE CASCADE;
                 UPDATE {name} SET parent = 1 + id * {} % {ROWS} WHERE id % 4 > 0;\n",
                parent.name,
                rng.u32(1..ROWS)
            );
        }
    }

    let mut bad: String = (1..=rng.u32(1..=4)).map(|step| change(rng, &tables, step)).collect();
    let dropped = (rng.u8(..4) == 0).then(|| rng.usize(..count));
    if let Some(at) = dropped {
        bad += &format!("DROP TABLE {} CASCADE;\n", tables[at].name);
    }
    let surviving = tables.iter().enumerate().filter(|(at, _)| Some(*at) != dropped);
    let mut later = String::from("SET LOCAL session_replication_role = replica;\n");
    later.extend(surviving.map(|(_, table)| table.insert(rng, 9000..9002)));
    // Equal rows of a table without a key cannot be told apart, so these must not equal the bad ones.
    later += "UPDATE @.audit SET what = 'later' WHERE xmin = pg_current_xact_id()::xid;\n";
    Case { setup, bad, later }
}

fn create_table(rng: &mut Rng, at: usize, has_vectors: bool, setup: &mut String) -> Table {
    let name = format!("@.{}", TABLE_NAMES[at]);
    let column = |name: &&'static str| {
        let (kind, values) =
            if has_vectors && rng.u8(..4) == 0 { VECTOR } else { *pick(rng, TYPES) };
        (*name, kind, values)
    };
    let columns: Vec<_> = COLUMN_NAMES.iter().map(column).collect();
    let ids = [
        "int",
        "serial PRIMARY KEY",
        "int GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        "int NOT NULL UNIQUE",
    ];
    let (id, is_partitioned) = (*pick(rng, &ids), rng.u8(..4) == 0);
    let has_key = id != "int";
    let unique = if is_partitioned || !has_key {
        ""
    } else {
        pick(rng, &["", "UNIQUE", "UNIQUE DEFERRABLE"])
    };
    let generated = pick(rng, &["", ", twice int GENERATED ALWAYS AS (place * 2) STORED"]);
    let others: String = columns.iter().map(|(name, kind, _)| format!(", {name} {kind}")).collect();
    *setup += &format!(
        "CREATE TABLE {name} (id {id}, place int {unique}, parent int, version int DEFAULT 0{others}{generated})"
    );
    *setup += &match is_partitioned {
        true => format!(
            " PARTITION BY RANGE (id); CREATE TABLE @.low{at} PARTITION OF {name} FOR VALUES FROM (0) TO (7);
             CREATE TABLE @.high{at} PARTITION OF {name} DEFAULT;\n"
        ),
        false => ";\n".into(),
    };
    let table = Table { name, has_key, columns };
    *setup += &table.insert(rng, 1..=ROWS);
    let name = &table.name;
    if !has_key {
        *setup += &format!("INSERT INTO {name} (id) VALUES (1), (1), (2), (2), (2);\n");
    }
    if !is_partitioned && rng.bool() {
        let when = pick(rng, &["", "ALWAYS"]);
        *setup += &format!(
            "CREATE TRIGGER audit BEFORE INSERT OR UPDATE OR DELETE ON {name} FOR EACH ROW EXECUTE FUNCTION public.audit();
             ALTER TABLE {name} ENABLE {when} TRIGGER audit;\n"
        );
    }
    table
}

fn change(rng: &mut Rng, tables: &[Table], step: u32) -> String {
    let table = pick(rng, tables);
    let (name, some) = (&table.name, format!("WHERE id % {} = {}", rng.u8(2..5), rng.u8(..2)));
    match rng.u8(..12) {
        0..=2 => format!("DELETE FROM {name} {some};\n"),
        3..=5 => {
            let (column, kind, values) = pick(rng, &table.columns);
            format!("UPDATE {name} SET {column} = {} {some};\n", value(rng, kind, values))
        }
        6 => table.insert(rng, step * 100..step * 100 + 3),
        7 => format!("TRUNCATE {name} CASCADE;\n"),
        // Rows trade the values of a unique column.
        8 => format!(
            "UPDATE {name} SET place = -place WHERE place <= {ROWS}; UPDATE {name} SET place = {ROWS} + 1 + place WHERE place < 0;\n"
        ),
        9 => format!(
            "SAVEPOINT s; DELETE FROM {name}; ROLLBACK TO s; DELETE FROM {name} WHERE id = 3;\n"
        ),
        10 => format!("UPDATE {name} SET parent = NULL {some};\n"),
        _ => format!("DELETE FROM {name} WHERE ctid = (SELECT max(ctid) FROM {name});\n"),
    }
}
