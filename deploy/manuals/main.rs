//! Writes manual pages and shell completions into the folder that is its argument.

use clap_complete::Shell;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

fn main() -> io::Result<()> {
    let folder = std::env::args_os().nth(1).ok_or(io::Error::other("give it a folder"))?;
    let made = |name: &str| {
        let path = PathBuf::from(&folder).join(name);
        fs::create_dir_all(&path).map(|()| path)
    };
    for mut command in [ringcache_node::command_line(), ringcache_router::command_line()] {
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), made("man")?)?;
        for (shell, file) in [
            (Shell::Bash, name.clone()),
            (Shell::Zsh, format!("_{name}")),
            (Shell::Fish, format!("{name}.fish")),
        ] {
            let mut file = File::create(made(&shell.to_string())?.join(file))?;
            clap_complete::generate(shell, &mut command, &name, &mut file);
        }
    }
    Ok(())
}
