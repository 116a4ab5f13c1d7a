//! `history` of a day of small commits, and of a tenth of that: time should follow the WAL's
//! length, and memory should not.

use std::io::Write;

use serde_json::{Value, json};

use crate::{
    measure::{COST_COLUMNS, heading, rounds, time_archiver},
    support::{
        peer::Writer,
        tools::repo_path,
        wal::{build_chunk, split_chunk, store_packed},
        *,
    },
};

#[expect(deprecated, reason = "`age-keygen` makes X25519 keys unless it is asked for others")]
type Recipient = age::x25519::Recipient;

const DAY: usize = 86_400;

pub fn run() {
    let source = one_large_commit();
    let identity = repo_path("tests/formats/identity.txt");
    let text = std::fs::read_to_string(&identity).unwrap();
    let recipient = text.split_whitespace().find_map(|word| word.parse().ok()).unwrap();
    let stores = [(DAY / 10, None), (DAY / 2, None), (DAY, None), (DAY, Some(&recipient))]
        .map(|(commits, recipient)| (commits, one_chunk_each(&source, commits, recipient)));

    let time = |(commits, cold): &(usize, Bucket)| {
        let (cost, report) = time_archiver(history(cold).arg("--identity").arg(&identity));
        assert_eq!(report["transactions"].as_array().unwrap().len(), *commits);
        cost
    };
    let [tenth, half, day, encrypted] = rounds(|| stores.each_ref().map(time));
    heading(&format!("`history` | {COST_COLUMNS} | Wall, to 8,640"));
    let rows = [
        ("8,640 commits", tenth),
        ("43,200 commits", half),
        ("86,400 commits", day),
        ("86,400, encrypted", encrypted),
    ];
    for (name, cost) in rows {
        println!("| {name} | {cost} | {:.1} |", cost.wall / tenth.wall);
    }
}

fn history(cold: &Bucket) -> Archiver {
    archiver(["history", "--json"]).secondary(cold)
}

/// A secondary whose last commit is a day's transactions, as Postgres wrote them.
fn one_large_commit() -> Bucket {
    let sql = format!(
        "DO $$ BEGIN FOR i IN 1..{DAY} LOOP
           INSERT INTO ledger (amount, memo) VALUES (i, md5(i::text));
           UPDATE ledger SET amount = amount + 1 WHERE id = i / 2;
           COMMIT;
         END LOOP; END $$"
    );
    let states = fixture::cached("day-of-commits", &sql, |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.last());
        capture(writer.sql(&sql));
    });
    let cold = Bucket::dir();
    for state in states {
        archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
    }
    cold
}

/// The same WAL as a follower stores it at one commit a second: a chunk for each transaction.
fn one_chunk_each(source: &Bucket, commits: usize, to: Option<&Recipient>) -> Bucket {
    let cold = Bucket::dir();
    let (keys, others): (Vec<_>, Vec<_>) =
        source.keys().into_iter().partition(|key| key.starts_with("wal/"));
    others.iter().for_each(|key| cold.put(key, source.get(key)));
    let unpack = |key: &String| zstd::decode_all(&split_chunk(&source.get(key)).1[..]).unwrap();
    let wal: Vec<u8> = keys[1..].iter().flat_map(unpack).collect();

    let mut chunks = vec![source.get(&keys[0])];
    let mut header = split_chunk(&chunks[0]).0;
    let lsn = |text: &Value| usize::from_str_radix(&text.as_str().unwrap()[2..], 16).unwrap();
    let (start, transactions) = (lsn(&header["endLsn"]), history(source).run().ok().json());
    for transaction in &transactions["transactions"].as_array().unwrap()[..commits] {
        let (from, end, before) =
            (header["endLsn"].take(), &transaction["lsn"], &chunks[chunks.len() - 1]);
        let body = zstd::bulk::compress(&wal[lsn(&from) - start..lsn(end) - start], 3).unwrap();
        let seq = header["reached"]["commitSeq"].as_u64().unwrap() + 1;
        let changes = json!({
            "number": chunks.len() + 1, "previous": hex::encode(&before[before.len() - 32..]),
            "startLsn": from, "endLsn": end, "encrypted": to.is_some(),
            "commits": [{"commitSeq": seq, "endLsn": end}],
            "reached": {
                "generation": transaction["generation"], "commitSeq": seq,
                "committedAt": transaction["time"], "lsn": end,
            },
        });
        header = index::with(header, changes);
        chunks.push(build_chunk(&header, &to.map(|to| encrypt(&body, to)).unwrap_or(body)));
    }
    store_packed(&cold, &chunks);
    cold
}

fn encrypt(body: &[u8], to: &Recipient) -> Vec<u8> {
    let encryptor = age::Encryptor::with_recipients([to as &dyn age::Recipient].into_iter());
    let mut sealed = encryptor.unwrap().wrap_output(Vec::new()).unwrap();
    sealed.write_all(body).unwrap();
    sealed.finish().unwrap()
}
