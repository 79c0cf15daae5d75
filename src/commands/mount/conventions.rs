//! mount(8) and fstab run a file system's helper program under a conventional name, and pass it options with `-o`. This
//! module translates such a call into the ordinary `spritefs` command line.

use std::ffi::OsString;
use std::path::Path;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};
use spritefs_mount::Restrictions;

/// These speak to mount(8), or ask for what holds anyway.
const IGNORED: [&str; 17] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "atime",
    "noatime",
    "relatime",
    "nodiratime",
    "lazytime",
    "default_permissions",
];

/// The arguments as our own command line has them. `flags` are those of `mount`.
pub fn translate(mut arguments: Vec<OsString>, flags: &[&str]) -> Vec<OsString> {
    let program = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str()).unwrap_or_default();
    let helper =
        [("mount.", "mount"), ("umount.", "unmount")].into_iter().find(|(start, _)| program.starts_with(start));
    if let Some((_, command)) = helper {
        // With -f, mount(8) asks for everything but the mount.
        if command == "mount" && arguments.iter().any(|argument| argument == "-f") {
            std::process::exit(0);
        }
        if let Some(kind) = arguments.iter().position(|argument| argument == "-t") {
            arguments.drain(kind..arguments.len().min(kind + 2));
        }
        arguments.retain(|argument| !["-s", "-n", "-v", "-r"].iter().any(|flag| argument == flag));
        arguments.splice(..1, ["spritefs".into(), command.into()]);
    }
    if arguments.get(1).is_none_or(|command| command != "mount") {
        return arguments;
    }
    let (mut translated, mut rest) = (Vec::new(), arguments.into_iter());
    while let Some(argument) = rest.next() {
        let list = match argument.to_str().and_then(|text| text.strip_prefix("-o")) {
            Some("") => rest.next(),
            attached => attached.map(OsString::from),
        };
        let Some(list) = list else {
            translated.push(argument);
            continue;
        };
        translated.extend(list.to_string_lossy().split(',').filter(|option| !option.is_empty()).map(|option| {
            let (key, value) = option.split_at(option.find('=').unwrap_or(option.len()));
            let flag = key.replace('_', "-");
            OsString::from(if flags.contains(&flag.as_str()) {
                format!("--{flag}{value}")
            } else {
                format!("-o={option}")
            })
        }));
    }
    translated
}

/// From the options that are no flags. The last word on each wins.
pub fn restrictions(options: &[String]) -> Result<Restrictions> {
    let mut chosen = Restrictions::default();
    for option in options.iter().map(String::as_str) {
        match option {
            "ro" | "rw" => chosen.is_read_only = option == "ro",
            "allow_other" | "owner_only" => chosen.allows_others = Some(option == "allow_other"),
            "suid" | "nosuid" => chosen.honours_suid = option == "suid",
            "dev" | "nodev" => chosen.honours_devices = option == "dev",
            "exec" | "noexec" => chosen.forbids_exec = option == "noexec",
            "sync" | "async" => chosen.syncs_writes = option == "sync",
            "remount" => {
                return Err(Error::invalid("a mount's options cannot be changed; unmount it, and mount again"));
            }
            _ if IGNORED.contains(&option)
                || ["x-", "X-", "comment=", "user="].iter().any(|start| option.starts_with(start)) => {}
            _ => {
                return Err(Error::invalid(format!(
                    "-o {} is no option of a mount; `spritefs mount --help` lists them",
                    quoted(option)
                )));
            }
        }
    }
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(line: &str) -> String {
        let arguments = translate(line.split(' ').map(OsString::from).collect(), &["nvram-file", "foreground"]);
        arguments.join(" ".as_ref()).into_string().unwrap()
    }

    #[test]
    fn helpers_and_options_become_our_command_line() {
        let helper = "/sbin/mount.spritefs h:1 /d -n -o ro,nvram_file=/a_b,foreground -t spritefs";
        assert_eq!(translated(helper), "spritefs mount h:1 /d -o=ro --nvram-file=/a_b --foreground");
        assert_eq!(translated("umount.fuse.spritefs /d -l"), "spritefs unmount /d -l");
        assert_eq!(translated("spritefs mount -oro h:1 /d -o"), "spritefs mount -o=ro h:1 /d -o");
        assert_eq!(translated("spritefs trace generate -o foreground"), "spritefs trace generate -o foreground");
    }
}
