//! The worst day, from end to end.

use crate::{
    helpers::*,
    support::{peer::Writer, *},
};

#[test]
fn a_wiped_primary_on_s3_is_seeded_opened_written_and_backed_up_again() {
    let (primary, cold, pair) = (s3::bucket(), s3::bucket(), Key::new());
    let back_up = || {
        let sealed = backup(&primary, &cold).args(pair.encrypt_to()).args(["--codec", "zstd"]);
        sealed.args(["--keep-last", "1"]).run().outcome("created")
    };
    let seed = || {
        let mut seed = archiver(["restore", "--into-primary", primary.url()]).secondary(&cold);
        for (name, value) in primary.env() {
            seed = seed.env(format!("PRIMARY_{name}"), value);
        }
        seed.args(pair.identity()).run()
    };
    let before = peer::write(&primary, &["--commits", "2"]);
    let first = back_up();
    let contents = primary.contents();
    seed().fails(1).says("manifest");
    assert_eq!(primary.contents(), contents);

    primary.keys().iter().for_each(|key| primary.delete(key));
    seed().ok();
    let mut writer = Writer::open(&primary);
    assert_eq!(writer.last().digest, before.digest);
    let after = writer.commit();
    writer.close();
    assert_ne!(after.digest, before.digest);

    let second = back_up();
    assert_ne!(second["sourceGeneration"], first["sourceGeneration"]);
    assert_eq!(cold.entries(), [first, second]);
    let verified = verify(&cold).arg("--all").args(pair.identity()).run().ok();
    assert_eq!(statuses(&verified), ["sound", "sound"]);
    let restored = Datadir::new();
    restore(&cold, &restored).args(pair.identity()).run().ok();
    assert_eq!(restored.digest(), after.digest);
}
