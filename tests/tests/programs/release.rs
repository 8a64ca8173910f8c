//! The programs of earlier releases, built from the repository's history.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub static VERSION_0_1: Release = Release::at("78301aa");
pub static VERSION_0_2: Release = Release::at("ad3ab0e");
pub static VERSION_0_3: Release = Release::at("255ad7f");

pub struct Release {
    commit: &'static str,
    /// The folder of its programs, which are built on first use.
    programs: OnceLock<String>,
}

impl Release {
    const fn at(commit: &'static str) -> Self {
        Self { commit, programs: OnceLock::new() }
    }

    /// The path of its node.
    pub fn node(&self) -> String {
        format!("{}/ringcache-node", self.programs.get_or_init(|| self.build()))
    }

    /// The path of its router.
    pub fn router(&self) -> String {
        format!("{}/ringcache-router", self.programs.get_or_init(|| self.build()))
    }

    /// A file as it was then.
    pub fn file(&self, path: &str) -> String {
        let object = format!("{}:{path}", self.commit);
        String::from_utf8(output(Command::new("git").args(["-C", ROOT, "show", &object]))).unwrap()
    }

    /// Returns the folder of the release's programs, and builds them unless an earlier run has.
    /// All releases share one build folder, so that their common dependencies are compiled once.
    fn build(&self) -> String {
        let releases = concat!(env!("CARGO_TARGET_TMPDIR"), "/releases");
        let source = format!("{releases}/{}", self.commit);
        let (archive, programs) = (format!("{source}.tar"), format!("{source}/programs"));
        fs::create_dir_all(&source).unwrap();
        // Held until the programs are copied, since the next build writes to the same paths.
        let lock = File::create(format!("{releases}/lock")).unwrap();
        lock.lock().unwrap();
        if Path::new(&programs).exists() {
            return programs;
        }
        output(Command::new("git").args(["-C", ROOT, "archive", "-o", &archive, self.commit]));
        output(Command::new("tar").args(["-xf", &archive, "-C", &source]));
        let arguments =
            "build --locked --target-dir ../target -p ringcache-node -p ringcache-router";
        let quickly = [
            ("CARGO_PROFILE_DEV_OPT_LEVEL", "0"),
            ("CARGO_PROFILE_DEV_DEBUG", "false"),
            ("CARGO_INCREMENTAL", "0"),
        ];
        let mut cargo = Command::new(env!("CARGO"));
        output(cargo.args(arguments.split(' ')).envs(quickly).current_dir(&source));
        let partial = format!("{programs}.part");
        fs::create_dir_all(&partial).unwrap();
        let built = ["node", "router"].map(|it| format!("{releases}/target/debug/ringcache-{it}"));
        output(Command::new("cp").args(built).arg(&partial));
        fs::rename(partial, &programs).unwrap();
        programs
    }
}

#[track_caller]
fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
