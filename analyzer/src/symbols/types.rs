//! The types in a program's DWARF, as far as they tell which member lies at an offset.

use std::collections::BTreeMap;
use std::sync::Arc;

use gimli::{AttributeValue, DwAt, Dwarf, Operation, Reader as _, Unit, UnitOffset};
use rustc_hash::FxHashMap;

use super::Reader;

/// Damaged debug information may describe a type that holds itself.
const MOST_DEPTH: usize = 32;
/// The only members of `std::array`, in libstdc++ and libc++.
const ARRAY_MEMBERS: &[&str] = &["_M_elems", "__elems_"];

type Entry = gimli::DebuggingInformationEntry<Reader>;

/// A debugging information entry, by the index of its unit.
#[derive(Clone, Copy, Debug)]
pub struct Die(usize, UnitOffset);

/// The way from an object down to the smallest part that holds an access.
#[derive(Clone, Debug, Default)]
pub struct MemberPath {
    /// Such as `.slots[3].sequence`.
    pub text: String,
    /// The last member in it.
    pub member: String,
    /// Where in the part the access starts.
    pub offset: u64,
    /// The size of the part.
    pub size: u64,
}

/// An index of one file's types and variables.
pub struct Types {
    dwarf: Arc<Dwarf<Reader>>,
    units: Vec<Unit<Reader>>,
    /// The variables with static storage, by address.
    variables: FxHashMap<u64, Die>,
    /// Structures and classes by size, one for each name and line.
    structures: BTreeMap<u64, Vec<(String, Die)>>,
    /// For a unit that only declares a class. `None` where classes of one name differ in size.
    definitions: FxHashMap<String, Option<(u64, Die)>>,
}

impl Types {
    pub fn index(dwarf: Arc<Dwarf<Reader>>) -> Self {
        let mut headers = dwarf.units();
        let headers = std::iter::from_fn(|| headers.next().ok().flatten());
        let units = headers.filter_map(|header| dwarf.unit(header).ok()).collect();
        let (mut variables, mut structures) = (FxHashMap::default(), BTreeMap::new());
        let mut types = Self {
            dwarf,
            units,
            variables: FxHashMap::default(),
            structures: BTreeMap::new(),
            definitions: FxHashMap::default(),
        };
        for (at, unit) in types.units.iter().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                let die = Die(at, entry.offset());
                match entry.tag() {
                    gimli::DW_TAG_variable => {
                        variables.extend(types.address(at, entry).zip(Some(die)))
                    }
                    gimli::DW_TAG_structure_type
                    | gimli::DW_TAG_class_type
                    | gimli::DW_TAG_typedef => {
                        if let Some((size, name)) = types.named_structure(at, entry) {
                            let line = number(entry, gimli::DW_AT_decl_line);
                            structures.entry((size, name, line)).or_insert(die);
                        }
                    }
                    _ => {}
                }
            }
        }
        for ((size, name, _), die) in structures {
            let known = types.definitions.entry(name.clone()).or_insert(Some((size, die)));
            known.take_if(|known| known.0 != size);
            types.structures.entry(size).or_default().push((name, die));
        }
        Self { variables, ..types }
    }

    /// The part of the variable at `address` that holds `size` bytes from `offset`.
    pub fn in_variable(&self, address: u64, offset: u64, size: u64) -> Option<MemberPath> {
        let variable = *self.variables.get(&address)?;
        // The definition of a static member may leave its type to the declaration.
        let typed = [gimli::DW_AT_specification, gimli::DW_AT_abstract_origin].into_iter();
        let mut typed =
            [variable].into_iter().chain(typed.filter_map(|it| self.follow(variable, it)));
        self.member(typed.find_map(|die| self.follow(die, gimli::DW_AT_type))?, offset, size)
    }

    /// The structures of at most this size, with their sizes and their unqualified names.
    pub fn structures(&self, most: u64) -> impl Iterator<Item = (u64, &str, Die)> {
        let sizes = self.structures.range(..=most);
        sizes.flat_map(|(size, all)| all.iter().map(|(name, die)| (*size, name.as_str(), *die)))
    }

    /// The part of an object of this type that holds `size` bytes from `offset`.
    pub fn member(&self, die: Die, offset: u64, size: u64) -> Option<MemberPath> {
        self.descend(die, MemberPath { offset, ..MemberPath::default() }, size, 0)
    }

    fn descend(
        &self,
        die: Die,
        mut path: MemberPath,
        size: u64,
        depth: usize,
    ) -> Option<MemberPath> {
        let (die, entry) = self.unqualified(die).filter(|_| depth < MOST_DEPTH)?;
        path.size = self.size(die, 0)?;
        if path.offset.checked_add(size)? > path.size {
            return None;
        }
        let inner = match entry.tag() {
            gimli::DW_TAG_array_type => self.in_array(die, path.clone(), size, depth),
            _ if self.name(die.0, &entry).is_some_and(|name| is_atomic(&name)) => None,
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                self.in_members(die, &path, size, depth).into_iter().next()
            }
            gimli::DW_TAG_union_type => {
                let mut fitting = self.in_members(die, &path, size, depth);
                fitting.retain(|inner| inner.size == size);
                fitting.pop().filter(|_| fitting.is_empty())
            }
            _ => None,
        };
        Some(inner.unwrap_or(path))
    }

    fn in_array(
        &self,
        die: Die,
        mut path: MemberPath,
        size: u64,
        depth: usize,
    ) -> Option<MemberPath> {
        let mut stride = path.size;
        for count in self.dimensions(die) {
            stride = stride.checked_div(count?)?;
            path.text += &format!("[{}]", path.offset.checked_div(stride)?);
            path.offset %= stride;
        }
        self.descend(self.follow(die, gimli::DW_AT_type)?, path, size, depth + 1)
    }

    /// The paths through each member or base that holds the access, and that the user can name.
    fn in_members(&self, die: Die, outer: &MemberPath, size: u64, depth: usize) -> Vec<MemberPath> {
        let through = |entry: Entry| {
            let is_part = matches!(entry.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance);
            if !is_part
                || entry.has_attr(gimli::DW_AT_bit_size)
                || entry.has_attr(gimli::DW_AT_declaration)
            {
                return None;
            }
            // The members of a union may have no location, and a virtual base has a formula.
            let location = entry.attr(gimli::DW_AT_data_member_location);
            let start = location.map_or(Some(0), gimli::Attribute::udata_value)?;
            let mut path = MemberPath { offset: outer.offset.checked_sub(start)?, ..outer.clone() };
            match self.name(die.0, &entry) {
                Some(name) if ARRAY_MEMBERS.contains(&&*name) => {}
                Some(name) if is_reserved(&name) => return None,
                Some(name) => (path.text, path.member) = (format!("{}.{name}", outer.text), name),
                None => {}
            }
            let part = self.reference(die.0, &entry, gimli::DW_AT_type)?;
            self.descend(part, path, size, depth + 1).filter(|inner| inner.text != outer.text)
        };
        self.children(die).into_iter().filter_map(through).collect()
    }

    fn size(&self, die: Die, depth: usize) -> Option<u64> {
        let (die, entry) = self.unqualified(die).filter(|_| depth < MOST_DEPTH)?;
        number(&entry, gimli::DW_AT_byte_size).or_else(|| match entry.tag() {
            gimli::DW_TAG_array_type => {
                let element = self.size(self.follow(die, gimli::DW_AT_type)?, depth + 1)?;
                self.dimensions(die).try_fold(element, |size, count| size.checked_mul(count?))
            }
            gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type => Some(8),
            _ => None,
        })
    }

    fn dimensions(&self, array: Die) -> impl Iterator<Item = Option<u64>> {
        self.children(array).into_iter().map(|range| {
            let from_bound = || number(&range, gimli::DW_AT_upper_bound)?.checked_add(1);
            number(&range, gimli::DW_AT_count).or_else(from_bound)
        })
    }

    /// The type behind typedefs, qualifiers and declarations.
    fn unqualified(&self, mut die: Die) -> Option<(Die, Entry)> {
        for _ in 0..MOST_DEPTH {
            let entry = self.entry(die)?;
            die = match entry.tag() {
                gimli::DW_TAG_typedef
                | gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => self.reference(die.0, &entry, gimli::DW_AT_type)?,
                _ if entry.has_attr(gimli::DW_AT_declaration) => {
                    (*self.definitions.get(&self.name(die.0, &entry)?)?)?.1
                }
                _ => return Some((die, entry)),
            };
        }
        None
    }

    /// The size and name of a structure of the user's, or of a typedef that alone gives one a name.
    fn named_structure(&self, unit: usize, entry: &Entry) -> Option<(u64, String)> {
        let size = if entry.tag() == gimli::DW_TAG_typedef {
            let inner = self.entry(self.reference(unit, entry, gimli::DW_AT_type)?)?;
            let unnamed =
                inner.tag() == gimli::DW_TAG_structure_type && !inner.has_attr(gimli::DW_AT_name);
            number(&inner, gimli::DW_AT_byte_size).filter(|_| unnamed)
        } else {
            number(entry, gimli::DW_AT_byte_size)
        };
        Some((
            size.filter(|size| *size > 0)?,
            self.name(unit, entry).filter(|it| !is_reserved(it))?,
        ))
    }

    fn address(&self, unit: usize, variable: &Entry) -> Option<u64> {
        let unit = &self.units[unit];
        let expression = variable.attr(gimli::DW_AT_location)?.exprloc_value()?;
        let mut operations = expression.operations(unit.encoding());
        let address = match operations.next().ok()?? {
            Operation::Address { address } => address,
            Operation::AddressIndex { index } => self.dwarf.address(unit, index).ok()?,
            _ => return None,
        };
        // With more operations, the optimiser has split the variable or changed its form.
        matches!(operations.next(), Ok(None)).then_some(address)
    }

    fn entry(&self, Die(unit, offset): Die) -> Option<Entry> {
        self.units[unit].entry(offset).ok()
    }

    fn children(&self, Die(unit, offset): Die) -> Vec<Entry> {
        let Ok(mut tree) = self.units[unit].entries_tree(Some(offset)) else { return Vec::new() };
        let Ok(mut children) = tree.root().map(|root| root.children()) else { return Vec::new() };
        std::iter::from_fn(|| Some(children.next().ok()??.entry().clone())).collect()
    }

    fn follow(&self, die: Die, attribute: DwAt) -> Option<Die> {
        self.reference(die.0, &self.entry(die)?, attribute)
    }

    fn reference(&self, unit: usize, entry: &Entry, attribute: DwAt) -> Option<Die> {
        match entry.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => Some(Die(unit, offset)),
            AttributeValue::DebugInfoRef(offset) => (self.units.iter().enumerate())
                .find_map(|(at, unit)| Some(Die(at, offset.to_unit_offset(&unit.header)?))),
            _ => None,
        }
    }

    fn name(&self, unit: usize, entry: &Entry) -> Option<String> {
        let name = self.dwarf.attr_string(&self.units[unit], entry.attr_value(gimli::DW_AT_name)?);
        Some(name.ok()?.to_string_lossy().ok()?.into_owned())
    }
}

fn number(entry: &Entry, attribute: DwAt) -> Option<u64> {
    entry.attr(attribute)?.udata_value()
}

/// Such names belong to the standard library or the compiler.
fn is_reserved(name: &str) -> bool {
    let rest = name.strip_prefix('_').unwrap_or_default();
    rest.starts_with(|c: char| c == '_' || c.is_ascii_uppercase()) || rest.starts_with("vptr")
}

/// Whether a class only holds one atomic, as `atomic<T>`, `RelaxedAtomic<T>` and Rust's `AtomicU8` do.
fn is_atomic(name: &str) -> bool {
    let base = name.split('<').next().unwrap_or_default();
    let is_integer = |rest: &str| {
        rest.strip_prefix(['I', 'U'])
            .is_some_and(|bits| bits == "size" || bits.parse::<u8>().is_ok())
    };
    let is_primitive = |rest| matches!(rest, "Bool" | "Ptr") || is_integer(rest);
    base.ends_with("atomic")
        || base.ends_with("Atomic")
        || base == "atomic_flag"
        || base.strip_prefix("Atomic").is_some_and(is_primitive)
}
