//! Going back to a time of day.

use std::time::Duration;

use super::*;
use crate::folder::moment_at;

/// Appends a cut that sets the only row to `value`.
fn set(folder: &mut Folder, value: u64, time_ns: u64) {
    let mut cut = Cut::new();
    cut.put(1, b"key", &value.to_le_bytes());
    cut.set_time(time_ns);
    folder.append(&mut cut, at(value)).unwrap();
}

/// Takes a base that has seen `value`, which is set at that time while it is copied.
fn shorten(folder: &mut Folder, value: u64) {
    let mut base = folder.begin_base(BaseKind::Shortening).unwrap();
    base.add_tables(&[table(1)], 0);
    base.add_rows(1, [(b"key", value.to_le_bytes())]).unwrap();
    set(folder, value, value);
    folder.commit_base(base.finish().unwrap()).unwrap();
}

/// The row, or else the earliest time.
fn value_at(disk: &Simulated, time_ns: u64) -> Result<u64, Option<u64>> {
    let contents = match moment_at(Box::new(disk.clone()), time_ns) {
        Err(Error::TooEarly { earliest_ns, .. }) => return Err(earliest_ns),
        moment => moment.unwrap().unwrap().contents,
    };
    let mut rows = contents.rows(1);
    Ok(u64::from_le_bytes(rows.next_row().unwrap().unwrap().1.try_into().unwrap()))
}

fn resume(disk: &Simulated, keep_ns: Option<u64>) -> Folder {
    let mut folder = open(disk).unwrap();
    keep_ns.into_iter().for_each(|keep_ns| folder.set_keep(Duration::from_nanos(keep_ns)));
    folder.resume(identity()).unwrap();
    folder
}

/// A cut every 10 ns from 10 to 90, with bases at 30, 60 and 90.
fn history(keep_ns: u64) -> (Simulated, Folder) {
    let disk = Simulated::new(1);
    drop(start(&disk, 1, &[]));
    assert_eq!(value_at(&disk, 5), Err(None));
    let mut folder = resume(&disk, Some(keep_ns));
    for time in (10..100).step_by(10) {
        if time % 30 == 0 { shorten(&mut folder, time) } else { set(&mut folder, time, time) }
    }
    (disk, folder)
}

#[test]
fn any_moment_that_is_kept_gives_the_last_cut_before_it() {
    for (keep_ns, earliest) in [(0, 90), (1, 60), (30, 60), (31, 30), (1000, 10)] {
        let (disk, _folder) = history(keep_ns);
        for time in 0..110 {
            let expected =
                if time < earliest { Err(Some(earliest)) } else { Ok(time.min(90) / 10 * 10) };
            assert_eq!(value_at(&disk, time), expected, "{keep_ns} {time}");
        }
        let bases = disk.list().unwrap().iter().filter(|name| name.starts_with("base")).count();
        assert_eq!(bases as u64, 4 - earliest / 30);
    }
}

#[test]
fn the_folder_remembers_what_to_keep_until_it_is_told_otherwise() {
    let (disk, _) = history(1000);
    disk.crash();
    shorten(&mut resume(&disk, None), 100);
    assert_eq!(value_at(&disk, 15), Ok(10));
    let mut later = open(&disk).unwrap();
    later.note_time(1060);
    later.resume(identity()).unwrap();
    assert_eq!(value_at(&disk, 15), Err(Some(60)));
    drop(resume(&disk, Some(0)));
    assert_eq!(value_at(&disk, 95), Err(Some(100)));
    assert_eq!(disk.list().unwrap().len(), 3);
}

#[test]
fn times_do_not_go_back_with_the_clock() {
    let (disk, mut folder) = history(1000);
    set(&mut folder, 100, 100);
    disk.crash();
    set(&mut resume(&disk, None), 110, 20);
    assert_eq!([25, 99, 100].map(|time| value_at(&disk, time)), [20, 90, 110].map(Ok));
}

#[test]
fn a_moment_outlasts_its_files() {
    let (disk, mut folder) = history(0);
    set(&mut folder, 100, 100);
    let moment = moment_at(Box::new(disk.clone()), 105).unwrap().unwrap();
    shorten(&mut folder, 110);
    assert_eq!(moment.time_ns, 100);
    assert_eq!(moment.contents.rows(1).next_row().unwrap().unwrap().1, 100u64.to_le_bytes());
}

#[test]
fn the_contents_need_no_file_of_the_past() {
    let (disk, _) = history(1000);
    disk.remove("base-00000001").unwrap();
    shorten(&mut resume(&disk, None), 100);
    assert!(matches!(moment_at(Box::new(disk.clone()), 15), Err(Error::Missing { .. })));
    assert_eq!(value_at(&disk, 35), Ok(30));
}

#[test]
fn a_damaged_time_is_never_believed() {
    let (disk, mut folder) = history(1000);
    [100, 110, 120].into_iter().for_each(|time| set(&mut folder, time, time));
    let name = "journal-00000004";
    let sound = bytes_of(&disk, name);
    let last_cut = sound.iter().rposition(|&byte| byte == 110).unwrap();
    for offset in 0..last_cut {
        let mut bytes = sound.clone();
        bytes[offset] ^= 0x40;
        let outcome = moment_at(Box::new(with_file(&disk, name, &bytes)), 115);
        assert!(outcome.is_err() || outcome.unwrap().unwrap().time_ns == 110, "{offset}");
    }
}
