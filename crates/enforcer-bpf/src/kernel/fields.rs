//! Checking the fields that the hooks read against the running kernel, and finding their offsets.

use anyhow::{Result, bail, ensure};
use drp_common::layout::{FIELDS, FIXED_OFFSETS, Offsets, UPID_SIZE};

use super::btf::Types;

/// The offset of every [`Field`](drp_common::layout::Field).
pub fn offsets(types: &Types<'_>) -> Result<Offsets> {
    for &(field, wanted) in FIXED_OFFSETS {
        let found = offset(types, &[field])?;
        ensure!(
            found == wanted,
            "its `{field}` is at offset {found}, where drp reads it at {wanted}"
        );
    }
    ensure!(types.size_of("upid") == Some(UPID_SIZE), "its `upid` is not {UPID_SIZE} bytes long");
    let mut offsets: Offsets = [0; FIELDS.len()];
    for (found, forms) in offsets.iter_mut().zip(FIELDS) {
        *found = offset(types, forms)?;
    }
    Ok(offsets)
}

/// The offset of the first of a field's forms that the kernel has, with that form's type.
pub fn offset(types: &Types<'_>, forms: &[&str]) -> Result<u32> {
    let mut difference = None;
    for (path, wanted) in forms.iter().filter_map(|form| form.split_once(": ")) {
        match types.member(path) {
            Some(found) if found.description == wanted => return Ok(found.offset),
            Some(found) => {
                let found = found.description;
                difference = Some(format!("its `{path}` is `{found}`, where drp reads `{wanted}`"));
            }
            None => drop(difference.get_or_insert(format!("it has no field `{path}`"))),
        }
    }
    bail!(difference.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::btf::Writer;

    #[test]
    fn a_field_is_found_inside_unions_and_only_with_its_type() {
        let mut btf = Writer::default();
        let [flags, inode] = ["u64", "*inode"].map(|description| btf.described(description));
        let unnamed = btf.structure("", &[("f_inode", inode, 8)]);
        btf.structure("file", &[("f_flags", flags, 0), ("", unnamed, 16)]);
        let btf = btf.finish();
        let types = Types::parse(&[&btf]).unwrap();
        let offset = |forms: &[&str]| offset(&types, forms).map_err(|error| error.to_string());

        assert_eq!(offset(&["file.f_inode: *inode"]), Ok(24));
        assert_eq!(offset(&["file.f_old: u32", "file.f_flags: u64"]), Ok(0));
        for (form, refusal) in [
            ("file.f_flags: u32", "its `file.f_flags` is `u64`, where drp reads `u32`"),
            ("file.f_inode: *dentry", "its `file.f_inode` is `*inode`, where drp reads `*dentry`"),
            ("file.f_path: path", "it has no field `file.f_path`"),
        ] {
            assert_eq!(offset(&[form]), Err(refusal.to_owned()));
        }
        assert!(Types::parse(&[&btf[..btf.len() - 1]]).is_err());
    }
}
