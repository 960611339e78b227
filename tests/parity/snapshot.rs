//! Everything about a tree that a copy may or may not keep.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The fixture's times are all before this, which is in 2020. Any later one is the time of a copy.
const RECENT: i64 = 1_600_000_000;
/// The time of everything in each home of the fixture.
const HOME_TIMES: [(&str, i64); 3] =
    [("near", 978_307_200), ("far", 1_012_608_000), ("other", 1_080_000_000)];

/// A description of each entry, by its path.
pub struct Snapshot(BTreeMap<PathBuf, String>);

impl Snapshot {
    /// Makes every entry accessible as it goes, which also lets the tree be removed.
    pub fn take(root: &Path) -> Self {
        let (mut entries, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).unwrap() {
                let path = entry.unwrap().path();
                let metadata = path.symlink_metadata().unwrap();
                if !metadata.is_symlink() && metadata.mode() & 0o600 != 0o600 {
                    fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();
                }
                let name = path.strip_prefix(root).unwrap();
                entries.insert(name.into(), describe(&path, &metadata, time(name, &metadata)));
                folders.extend(metadata.is_dir().then_some(path));
            }
        }
        Self(entries)
    }

    /// A line for each entry that is not the same in `found`.
    pub fn differences(&self, found: &Self) -> String {
        let paths: BTreeSet<_> = self.0.keys().chain(found.0.keys()).collect();
        let line = |path| {
            let [expected, found] =
                [self, found].map(|tree| tree.0.get(path).map_or("nothing", String::as_str));
            (expected != found).then(|| format!("    {path:?}: expected {expected}, found {found}\n"))
        };
        paths.into_iter().filter_map(line).collect()
    }
}

/// Whether a folder's time stays or moves on is left open. scp writes into an existing file, while
/// vx-cp renames a verified one over it, which changes the folder.
fn time(name: &Path, metadata: &Metadata) -> String {
    let is_untouched =
        HOME_TIMES.iter().any(|&(home, time)| name.starts_with(home) && metadata.mtime() == time);
    let is_copied = metadata.mtime() < RECENT && !(metadata.is_dir() && is_untouched);
    if is_copied { metadata.mtime().to_string() } else { "its own".into() }
}

fn describe(path: &Path, metadata: &Metadata, time: String) -> String {
    let kind = if metadata.is_symlink() {
        format!("link to {:?}", fs::read_link(path).unwrap())
    } else if metadata.is_file() {
        let hash = blake3::hash(&fs::read(path).unwrap()).to_hex();
        format!("file {} of {} bytes with {} names", &hash[..6], metadata.len(), metadata.nlink())
    } else if metadata.is_dir() {
        "folder".into()
    } else {
        "special file".into()
    };
    let (mode, user, group) = (metadata.mode() & 0o7777, metadata.uid(), metadata.gid());
    format!("[{kind}, mode {mode:o}, owner {user}:{group}, time {time}{}]", attributes(path))
}

fn attributes(path: &Path) -> String {
    let mut names = vec![0; 1 << 16];
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or(0);
    let names: BTreeSet<_> =
        names[..length].split(|&byte| byte == 0).filter(|name| name.starts_with(b"user.")).collect();
    let describe = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        format!(", {}={}", name.escape_ascii(), value[..length].escape_ascii())
    };
    names.into_iter().map(describe).collect()
}
