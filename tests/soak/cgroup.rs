//! A memory cgroup, which stands in for a container's limit.

use std::fs;
use std::path::PathBuf;

/// The files that differ between the two versions of cgroups.
struct Version {
    limit: &'static str,
    events: &'static str,
}

const V1: Version = Version { limit: "memory.limit_in_bytes", events: "memory.oom_control" };
const V2: Version = Version { limit: "memory.max", events: "memory.events" };

/// It is removed on drop, after its process has ended.
pub struct Cgroup {
    dir: PathBuf,
    version: Version,
}

impl Cgroup {
    pub fn with_limit(mib: u64) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        // In version 2, a cgroup that has processes cannot have children with limits.
        let (parent, version) = match own.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, path)) => (format!("/sys/fs/cgroup/memory{path}"), V1),
            None => ("/sys/fs/cgroup".into(), V2),
        };
        let dir = PathBuf::from(parent).join(format!("pannier-soak-{}-{}", std::process::id(), fastrand::u32(..)));
        fs::create_dir(&dir).expect("this test needs to make a memory cgroup, which takes root");
        let cgroup = Self { dir, version };
        fs::write(cgroup.dir.join(cgroup.version.limit), (mib << 20).to_string()).unwrap();
        cgroup
    }

    /// A script for `sh -c` that runs its arguments in this cgroup.
    pub fn script(&self) -> String {
        format!("echo $$ > {}/cgroup.procs && exec \"$0\" \"$@\"", self.dir.display())
    }

    pub fn kills(&self) -> u64 {
        let events = fs::read_to_string(self.dir.join(self.version.events)).unwrap();
        events.lines().find_map(|line| line.strip_prefix("oom_kill ")).unwrap().parse().unwrap()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A process that has been killed takes a moment to leave.
        for _ in 0..500 {
            if fs::remove_dir(&self.dir).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        eprintln!("cannot remove {}", self.dir.display());
    }
}
