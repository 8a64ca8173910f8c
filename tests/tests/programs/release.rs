//! The programs of version 0.1, built from the repository's history.

use std::process::Command;
use std::sync::LazyLock;

const COMMIT: &str = "78301aa";
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The paths of a node and a router.
#[derive(Clone)]
pub struct Programs {
    pub node: String,
    pub router: String,
}

/// Built on first use, unless `RELEASED_BIN` names a folder that has them.
pub static RELEASED: LazyLock<Programs> = LazyLock::new(|| {
    let folder = std::env::var("RELEASED_BIN").unwrap_or_else(|_| build());
    Programs {
        node: format!("{folder}/ringcache-node"),
        router: format!("{folder}/ringcache-router"),
    }
});

#[track_caller]
fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn build() -> String {
    let folder = format!("{}/{COMMIT}", env!("CARGO_TARGET_TMPDIR"));
    let archive = format!("{folder}.tar");
    std::fs::create_dir_all(&folder).unwrap();
    output(Command::new("git").args(["-C", ROOT, "archive", "--output", &archive, COMMIT]));
    output(Command::new("tar").args(["-xf", &archive, "-C", &folder]));
    let arguments = "build --locked --target-dir target -p ringcache-node -p ringcache-router";
    let quickly = [("CARGO_PROFILE_DEV_OPT_LEVEL", "0"), ("CARGO_PROFILE_DEV_DEBUG", "false")];
    output(
        Command::new(env!("CARGO")).args(arguments.split(' ')).envs(quickly).current_dir(&folder),
    );
    format!("{folder}/target/debug")
}

/// A file as it was in the release.
pub fn file(path: &str) -> String {
    let shown = output(Command::new("git").args(["-C", ROOT, "show", &format!("{COMMIT}:{path}")]));
    String::from_utf8(shown).unwrap()
}
