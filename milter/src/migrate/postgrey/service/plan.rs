//! Which steps lead to greygate.service, and which lead back.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::unistd::Uid;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::steps::{Action, Actions, Rights};
use super::units::{self, POSTGREY, SERVICE, SOCKET, property};
use crate::base::system::state_dir::StateDir;
use crate::base::system::users::{self, Account};
use crate::config::settings::{Settings, Source, Whitelist};

/// The configuration file that greygate.service reads.
pub(crate) const CONFIG: &str = "/etc/greygate/greygate.toml";
const STORE: &str = "/var/lib/greygate";
const LISTS: &str = "/etc/greygate/lists";
const STATE: &str = "/etc/greygate/replace-postgrey.json";
const SOCKET_LINES: &str = "/etc/systemd/system/greygate.socket.d/postgrey.conf";
const SERVICE_LINES: &str = "/etc/systemd/system/greygate.service.d/postgrey.conf";
const POSTGREYS_LISTS: &str = "/etc/postgrey";
const POSTGREYS_STORE: &str = "/var/lib/postgrey";

/// What `--undo` needs: the drop-in's store, where the old configuration was set aside, and whether
/// greygate.socket is in use.
#[derive(Serialize, Deserialize)]
struct SwitchState {
    store: PathBuf,
    config: Option<PathBuf>,
    socket: bool,
}

fn own_units(socket: bool) -> &'static [&'static str] {
    if socket { &[SOCKET, SERVICE] } else { &[SERVICE] }
}

/// The steps to greygate.service, and its new configuration. `written` holds only the settings that
/// the drop-in was given, and `settings` has the defaults filled in.
pub(crate) fn forward(mut written: Value, settings: &Settings) -> Result<(Actions, String)> {
    let user = users::user("greygate").context("install Greygate's package first")?;
    let account = Account { uid: user.uid, gid: user.gid };
    for unit in [SERVICE, SOCKET] {
        ensure!(
            matches!(property(unit, "ActiveState")?.as_str(), "inactive" | "failed"),
            "{unit} is in use, and would lose its settings and store; if no mail depends on it, \
             run `systemctl disable --now {unit}`"
        );
    }
    let store = settings.store.directory()?;
    ensure!(
        store != Path::new(STORE),
        "{POSTGREY} already uses {STORE}; give it another directory"
    );

    let mut steps = Actions::default();
    copy_lists(&mut steps, &mut written, &settings.whitelist, account)?;
    set(&mut written, "store", "path", json!(STORE));
    if let Some(sections) = written.as_object_mut() {
        sections.remove("daemon");
    }
    let toml = toml::to_string(&written)?;
    Source::Text { name: "the new configuration".into(), toml: toml.clone() }.settings()?;
    for line in toml.lines().filter(|line| line.contains(POSTGREYS_STORE)) {
        log::warn!("{line}: this stays in postgrey's directory; move it before you purge postgrey");
    }
    let socket_lines = units::socket_lines(&settings.listen)?;

    steps.stop(&[POSTGREY]);
    copy_store(&mut steps, &store, Path::new(STORE), account);
    if settings.store.import_postgrey {
        copy_postgrey_databases(&mut steps, &store, account)?;
    }
    let rights = readable_like(Path::new(CONFIG), account);
    let config = steps.put(Action::Write(CONFIG.into(), toml.clone(), rights));
    let state = SwitchState { store, config, socket: socket_lines.is_some() };
    let mut write =
        |path: &str, text| drop(steps.put(Action::Write(path.into(), text, (None, 0o644))));
    if let Some(lines) = socket_lines {
        write(SOCKET_LINES, lines);
        write(SERVICE_LINES, units::NEEDS_SOCKET.into());
    }
    write(STATE, serde_json::to_string(&state)? + "\n");
    steps.start(own_units(state.socket));
    Ok((steps, toml))
}

pub(crate) fn back() -> Result<Actions> {
    let state = fs::read(STATE).with_context(|| format!("there is nothing to undo: {STATE}"))?;
    let state: SwitchState = serde_json::from_slice(&state)
        .with_context(|| format!("{STATE} is damaged; restore it from a backup"))?;
    ensure!(
        property(POSTGREY, "LoadState")? == "loaded",
        "there is no {POSTGREY} to go back to; install postgrey, and put Greygate in its place"
    );
    let owner = StateDir::at(state.store.clone()).owner(None);
    let owner = owner.with_context(|| {
        format!("{} is gone; create it for postgrey's user", state.store.display())
    })?;
    let store = Source::File(CONFIG.into()).settings().and_then(|now| now.store.directory());

    let mut steps = Actions::default();
    steps.stop(own_units(state.socket));
    // Fall back to the usual store: a broken configuration may be the very reason for going back.
    copy_store(&mut steps, &store.unwrap_or_else(|_| STORE.into()), &state.store, owner);
    match state.config.filter(|file| file.exists()) {
        Some(file) => steps.put(Action::Move(file, CONFIG.into())),
        None => steps.set_aside(Path::new(CONFIG)),
    };
    for file in [SOCKET_LINES, SERVICE_LINES, STATE] {
        steps.set_aside(Path::new(file));
    }
    steps.start(&[POSTGREY]);
    Ok(steps)
}

fn set(settings: &mut Value, section: &str, key: &str, value: Value) {
    let section = settings.as_object_mut().map(|all| all.entry(section).or_insert(json!({})));
    if let Some(Value::Object(section)) = section {
        section.insert(key.into(), value);
    }
}

/// Rights for a file that replaces `file`: for root and the service only, unless all could read it.
fn readable_like(file: &Path, service: Account) -> Rights {
    if file.metadata().is_ok_and(|file| file.mode() & 0o004 == 0) {
        (Some(Account { uid: Uid::from_raw(0), ..service }), 0o640)
    } else {
        (None, 0o644)
    }
}

/// Copies the lists in /etc/postgrey, which goes when postgrey is purged, and points `written` at
/// the copies. Lists elsewhere stay where they are, since another program may write them.
fn copy_lists(
    steps: &mut Actions,
    written: &mut Value,
    lists: &Whitelist,
    service: Account,
) -> Result<()> {
    let copy_of = |file: &Path| {
        let inside =
            |file: &Path| Some(Path::new(LISTS).join(file.strip_prefix(POSTGREYS_LISTS).ok()?));
        inside(file).or_else(|| inside(&file.canonicalize().ok()?))
    };
    let mut all = BTreeSet::new();
    for (key, files) in [
        ("client_files", &lists.client_files),
        ("sender_files", &lists.sender_files),
        ("recipient_files", &lists.recipient_files),
    ] {
        let kept: Vec<_> =
            files.iter().map(|file| copy_of(file).unwrap_or_else(|| file.clone())).collect();
        set(written, "whitelist", key, serde_json::to_value(kept)?);
        all.extend(files);
    }
    for (file, copy) in all.into_iter().filter_map(|file| Some((file, copy_of(file)?))) {
        if file.exists() {
            steps.put(Action::Copy(file.clone(), copy, readable_like(file, service)));
        } else {
            steps.set_aside(&copy);
        }
    }
    Ok(())
}

fn copy_store(steps: &mut Actions, from: &Path, to: &Path, owner: Account) {
    for name in StateDir::FILES.into_iter().filter(|name| from.join(name).exists()) {
        steps.put(Action::Copy(from.join(name), to.join(name), (Some(owner), 0o600)));
    }
}

/// Copies postgrey's own databases, so that an import that has failed so far can still succeed
/// after postgrey is purged.
fn copy_postgrey_databases(steps: &mut Actions, from: &Path, owner: Account) -> Result<()> {
    for file in fs::read_dir(from).with_context(|| format!("cannot read {}", from.display()))? {
        let file = file?;
        let name = file.file_name().to_string_lossy().into_owned();
        if ["postgrey.db", "postgrey_clients.db"].contains(&name.as_str())
            || name.starts_with("log.0")
        {
            steps.put(Action::Copy(file.path(), Path::new(STORE).join(name), (Some(owner), 0o600)));
        }
    }
    Ok(())
}
