//! Finds debug information that was split off from a program, in the places where gdb looks.
//!
//! A file counts only if it has the build id that is sought.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use c11trace_format::MappedFile;
use object::Object;

/// More folders like [`SYSTEM_FOLDER`], separated by colons.
const FOLDERS_VARIABLE: &str = "C11TRACE_DEBUG_PATH";
const SYSTEM_FOLDER: &str = "/usr/lib/debug";
const MOST_FILE_BYTES: usize = 16 << 30;

/// Maps an ELF file that must have this build id, or says in a clause why it will not do.
pub fn open(path: &Path, build_id: &[u8]) -> Result<MappedFile, &'static str> {
    let bytes = MappedFile::open(path).ok().filter(|bytes| bytes.len() <= MOST_FILE_BYTES);
    let bytes = bytes.ok_or("cannot be read")?;
    let fits = object::File::parse(&*bytes).is_ok_and(|it| it.build_id() == Ok(Some(build_id)));
    fits.then_some(bytes).ok_or("is not the build that was traced")
}

/// The file that is filed under this build id.
pub fn by_build_id(build_id: &[u8]) -> Option<MappedFile> {
    let (first, rest) = build_id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    let name = format!(".build-id/{first:02x}/{rest}.debug");
    folders().iter().find_map(|folder| open(&folder.join(&name), build_id).ok())
}

/// The file that the program at `path` names in its `.gnu_debuglink` section.
pub fn by_link(path: &Path, file: &object::File<'_>, build_id: &[u8]) -> Option<MappedFile> {
    let name = Path::new(OsStr::from_bytes(file.gnu_debuglink().ok()??.0)).file_name()?;
    let beside = path.parent()?;
    let mirrors =
        folders().into_iter().map(|it| it.join(beside.strip_prefix("/").unwrap_or(beside)));
    let mut all = [beside.to_owned(), beside.join(".debug")].into_iter().chain(mirrors);
    all.find_map(|folder| open(&folder.join(name), build_id).ok())
}

/// The file into which `dwz` moved what several debug files share.
pub fn supplement(file: &object::File<'_>) -> Option<MappedFile> {
    let (name, build_id) = file.gnu_debugaltlink().ok()??;
    by_build_id(build_id).or_else(|| open(Path::new(OsStr::from_bytes(name)), build_id).ok())
}

fn folders() -> Vec<PathBuf> {
    let own = std::env::var_os(FOLDERS_VARIABLE).unwrap_or_default();
    let own = std::env::split_paths(&own).filter(|folder| !folder.as_os_str().is_empty());
    own.chain([SYSTEM_FOLDER.into()]).collect()
}
