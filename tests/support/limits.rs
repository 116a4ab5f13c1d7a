//! Running the binary on a disk that fills, and seeing how much memory it took.

use std::path::Path;
use std::process::Command;

use super::{Archiver, Run};

/// The mount is private to the run, so what was in the directory is copied in, and what the run
/// left is copied out to the directory beneath, which stays reachable as the working directory.
const ON_TMPFS: &str = r#"
dir=$1 size=$2 room=$3; shift 3
cd "$dir" && mount -t tmpfs -o "size=$size" tmpfs "$dir" && cp -a . "$dir" || exit 99
[ "$room" = none ] && cat /dev/zero >"$dir/.filler" 2>/dev/null
(cd / && exec "$@")
code=$?
rm -f "$dir/.filler"
find . -mindepth 1 -delete && cp -a "$dir/." . || exit 99
exit $code
"#;

const WITH_FILE_LIMIT: &str = r#"trap '' XFSZ; ulimit -f 1024; exec "$@""#;

const WITH_PEAK_MEMORY: &str = "
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(code)
";

impl Archiver {
    /// Runs with only `megabytes` of room in `dir`, and checks that the run fails and says why.
    /// Where this user may not mount a tmpfs, a limit on the size of files stands in for it.
    #[track_caller]
    pub fn fails_on_full_disk(self, dir: &Path, megabytes: u32) -> Run {
        let dir = dir.to_str().unwrap();
        let may_mount = Command::new("unshare")
            .args(["-rm", "mount", "-t", "tmpfs", "tmpfs", dir])
            .output()
            .is_ok_and(|probe| probe.status.success());
        if may_mount {
            let size = format!("{megabytes}m");
            let wrapper = ["unshare", "-rm", "sh", "-c", ON_TMPFS, "sh", dir, &size, "some"];
            self.under(wrapper).run().fails(1).says("no space left")
        } else {
            let wrapper = ["sh", "-c", WITH_FILE_LIMIT, "sh"];
            self.under(wrapper).run().fails(1).says("file too large")
        }
    }

    /// Runs with `dir`, which holds under 32 MB, on a file system that is filled to its last byte.
    #[track_caller]
    pub fn run_with_no_byte_free(self, dir: &Path) -> Run {
        let dir = dir.to_str().unwrap();
        self.under(["unshare", "-rm", "sh", "-c", ON_TMPFS, "sh", dir, "32m", "none"]).run()
    }

    /// The run, and its peak resident memory in MiB.
    pub fn run_with_peak_memory(self) -> (Run, u64) {
        let run = self.under(["python3", "-c", WITH_PEAK_MEMORY]).run();
        let kib = run.stderr.lines().last().and_then(|l| l.parse::<u64>().ok());
        let kib = kib.unwrap_or_else(|| panic!("no peak memory was printed\n{run}"));
        (run, kib / 1024)
    }
}
