//! Sorts what a directory holds into contents, leftovers, and what is not ours.

use super::files::Files;
use super::frame::HEADER_BYTES;
use super::label::{Kind, LABEL_BYTES, Label};
use super::manifest::{self, History, Manifest};
use crate::Error;

/// What file systems, file managers and a monitor leave in a directory, besides hidden files.
const HARMLESS: [&str; 6] = [
    "lost+found",
    "monitor",
    "Thumbs.db",
    "desktop.ini",
    "System Volume Information",
    "$RECYCLE.BIN",
];

/// Loads the manifest, and checks that its files are there and no other folder's are. Gives `None`
/// for a directory that is as good as empty.
pub(super) fn inspect(files: &Files) -> Result<Option<Manifest>, Error> {
    let names = files.list()?;
    let has_manifest = names.iter().any(|name| name == manifest::NAME);
    let manifest = if has_manifest { Manifest::load(files)? } else { None };
    let Some(manifest) = manifest else {
        check_is_empty(files, &names, has_manifest)?;
        return Ok(None);
    };
    manifest.history.iter().try_for_each(|history| check_files(files, history))?;
    // The files of the past are left unopened, so that the contents never depend on them.
    for name in names.iter().filter(|it| Kind::parse(it).is_some_and(|it| !manifest.only_keeps(it)))
    {
        check_belongs(files, name, &manifest)?;
    }
    Ok(Some(manifest))
}

/// Fails unless the manifest is there, and each file of the contents, with its label and its length.
pub(super) fn check_files(files: &Files, history: &History) -> Result<(), Error> {
    files.open(manifest::NAME)?;
    history.extents().try_for_each(|it| it.label.open(files, it.min_file_bytes()).map(drop))
}

fn check_is_empty(files: &Files, names: &[String], has_manifest: bool) -> Result<(), Error> {
    if names.iter().any(|name| Kind::parse(name).is_some()) {
        let file = files.dir().join(manifest::NAME);
        return Err(match has_manifest {
            true => Error::Damaged { file, offset: 0, why: "it does not begin like a manifest" },
            false => Error::Missing { file },
        });
    }
    let is_harmless = |name: &str| {
        name.starts_with('.') || name == manifest::DRAFT_NAME || HARMLESS.contains(&name)
    };
    match names.iter().find(|name| !is_harmless(name)) {
        Some(name) => Err(Error::Foreign { dir: files.dir().to_owned(), name: name.clone() }),
        None => Ok(()),
    }
}

/// A file that the manifest does not name will be removed, so it had better be a leftover. One
/// with no readable label is taken for a torn draft.
fn check_belongs(files: &Files, name: &str, manifest: &Manifest) -> Result<(), Error> {
    let file = files.open(name)?;
    let Some(label) = Label::read(&file)? else { return Ok(()) };
    let is_ahead_of_manifest =
        label.number >= manifest.next_number && file.length()? > LABEL_BYTES + HEADER_BYTES as u64;
    if label.folder != manifest.folder || is_ahead_of_manifest {
        return Err(file.mixed());
    }
    Ok(())
}

/// Removes the files that no manifest has ever named, which is safe whichever one is durable.
pub(super) fn remove_drafts(files: &Files, history: Option<&History>) -> Result<(), Error> {
    let is_newer_than_contents = |(kind, number)| {
        let extents = history.into_iter().flat_map(History::extents);
        extents.filter(|extent| extent.label.kind == kind).all(|it| it.label.number < number)
    };
    files.remove_all(|name| {
        name == manifest::DRAFT_NAME || Kind::parse(name).is_some_and(is_newer_than_contents)
    })
}

/// Removes the files that an earlier manifest named, and this one does not. It must be durable.
pub(super) fn remove_superseded(files: &Files, manifest: &Manifest) -> Result<(), Error> {
    let Some(history) = &manifest.history else { return Ok(()) };
    let past = manifest.past.last().into_iter().flat_map(History::extents).map(|it| it.label);
    for Label { kind, number, .. } in past.filter(|it| manifest.only_keeps((it.kind, it.number))) {
        files.release(&kind.name(number));
    }
    let is_superseded = |(kind, number)| {
        let numbers =
            history.extents().filter(|it| it.label.kind == kind).map(|it| it.label.number);
        let mut later = numbers.skip_while(|&named| named < number);
        later.next().is_some_and(|named| named > number) && !manifest.only_keeps((kind, number))
    };
    files.remove_all(|name| Kind::parse(name).is_some_and(is_superseded))
}
