//! Rights, and the rules that turn what a scope says about a name into a yes or a no.

use core::ops::BitOr;

/// Something that a scope entry grants or a boundary denies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Operation {
    /// Open for reading, list, watch, read extended attributes.
    Read = 1 << 0,
    /// Create, change, truncate, set attributes, link or move into.
    Write = 1 << 1,
    /// Remove, move away, be replaced.
    Delete = 1 << 2,
    /// Start as a program.
    Run = 1 << 3,
    /// Reach a peer.
    Connect = 1 << 4,
    /// Wait for peers.
    Listen = 1 << 5,
    /// Make something new, and then read, write and delete it and what is made inside it.
    Create = 1 << 6,
}

impl Operation {
    /// Every operation.
    pub const ALL: [Self; 7] = [
        Self::Read,
        Self::Write,
        Self::Delete,
        Self::Run,
        Self::Connect,
        Self::Listen,
        Self::Create,
    ];

    /// The word that stands for this operation in a receipt.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Delete => "delete",
            Self::Run => "run",
            Self::Connect => "connect",
            Self::Listen => "listen",
            Self::Create => "create",
        }
    }
}

/// Why the kernel refused an action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Refusal {
    /// Check 1: the receipt was revoked.
    Revoked = 1,
    /// Check 3: the time window has closed.
    Expired,
    /// Check 4: no entry grants the action.
    NotInScope,
    /// Check 5: a boundary denies the action.
    Boundary,
    /// Check 6: the program's content is not among the `executes`.
    HashMismatch,
    /// The session is being ended.
    Stopped,
    /// The new name would give the file, or something below it, a right that it lacks.
    WouldWiden,
    /// The path is longer than [`PATH_MAX`](crate::PATH_MAX).
    PathTooLong,
    /// The object has no name that the process can see, or kernel memory could not be read.
    Unresolved,
    /// The kernel could not compute the program's SHA-256.
    HashUnavailable,
    /// No receipt can grant the action.
    NeverGranted,
    /// The session has used up its share of path buffers, or of calls on the daemon.
    Busy,
    /// The peer is reached through the relay, which is not running.
    NoRelay,
    /// The action is granted, but must be logged, and the daemon cannot be told of it.
    Unrecorded,
    /// The shared log has not lately confirmed that the receipt is not revoked.
    Unconfirmed,
}

impl Refusal {
    /// Every refusal.
    pub const ALL: [Self; 15] = [
        Self::Revoked,
        Self::Expired,
        Self::NotInScope,
        Self::Boundary,
        Self::HashMismatch,
        Self::Stopped,
        Self::WouldWiden,
        Self::PathTooLong,
        Self::Unresolved,
        Self::HashUnavailable,
        Self::NeverGranted,
        Self::Busy,
        Self::NoRelay,
        Self::Unrecorded,
        Self::Unconfirmed,
    ];
}

/// What a receipt says about one name: the operations it grants, and those its boundaries deny.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Verdict(pub u32);

impl Verdict {
    /// Neither granted nor denied.
    pub const SILENT: Self = Self(0);

    /// The name is below one where [`Operation::Create`] is granted.
    pub const BELOW_CREATE: Self = Self(1 << 7);

    /// An approval can lift a denial of reading, writing or deleting here.
    pub const GATED: Self = Self(1 << 15);

    /// Under a delegated receipt: an ancestor may write here, and may not load the result as code.
    pub const ANCESTORS_DATA: Self = Self(1 << 16);

    /// Under a delegated receipt, how many different things its ancestors may say about a name.
    pub const ANCESTRIES: u32 = 64;

    const FOR_MAKER: u32 = Operation::Create as u32 | Self::BELOW_CREATE.0;
    const FULL: u32 = Operation::Read as u32 | Operation::Write as u32 | Operation::Delete as u32;

    /// A grant of one operation.
    pub const fn granting(operation: Operation) -> Self {
        Self(operation as u32)
    }

    /// A boundary against one operation.
    pub const fn denying(operation: Operation) -> Self {
        Self((operation as u32) << 8)
    }

    /// [`Self::GATED`], with a tag that keeps one policy's names apart from another's while a scope
    /// is compiled.
    pub const fn gated_by(policy: u32) -> Self {
        Self(Self::GATED.0 | policy << 23)
    }

    /// What a table keeps of it.
    pub const fn untagged(self) -> Self {
        Self(self.0 & ((1 << 23) - 1))
    }

    /// Marks the names at which a receipt's ancestors have the same rights. The number is less than
    /// [`Self::ANCESTRIES`].
    pub const fn with_ancestry(self, number: u32) -> Self {
        Self(self.0 | number << 17)
    }

    /// Whether some entry grants the operation, whatever the boundaries say.
    pub const fn grants(self, operation: Operation) -> bool {
        self.0 & Self::granting(operation).0 != 0
    }

    /// Whether some boundary denies the operation.
    pub const fn denies(self, operation: Operation) -> bool {
        self.0 & Self::denying(operation).0 != 0
    }

    /// The operations that are granted and not denied, as bits.
    const fn permitted(self) -> u32 {
        let denied = (self.0 & !Self::GATED.0) >> 8;
        // A boundary against `create` covers what is below too.
        self.0 & !(denied | (denied & Operation::Create as u32) << 1) & 0xff
    }

    /// The permitted operations as bits, for comparing two names. A maker gains nothing where all
    /// is granted anyway.
    pub const fn rights(self) -> u32 {
        if self.is_full() { self.permitted() | Self::FOR_MAKER } else { self.permitted() }
    }

    /// Whether reading, writing and deleting are all permitted.
    pub const fn is_full(self) -> bool {
        self.permitted() & Self::FULL == Self::FULL
    }

    /// Whether the session has more rights here if it made the file.
    pub const fn turns_on_maker(self) -> bool {
        self.permitted() & Self::FOR_MAKER != 0
    }

    /// Whether the session may make something under this name, whoever made the directory.
    pub const fn is_free_to_take(self) -> bool {
        self.permits(Operation::Create)
    }

    /// The same with no denial of one operation.
    pub const fn lifting(self, operation: Operation) -> Self {
        Self(self.0 & !Self::denying(operation).0)
    }

    /// The verdict for a file that the session made, or is making.
    pub const fn for_maker(self) -> Self {
        Self(self.0 | Self::FULL)
    }

    /// Whether the file may be mapped as code. What the session could have written needs `run`.
    pub const fn decide_mapping(self) -> Result<(), Refusal> {
        if self.denies(Operation::Run)
            || self.permits(Operation::Write)
            || self.turns_on_maker()
            || self.0 & Self::ANCESTORS_DATA.0 != 0
        {
            self.decide_place()
        } else {
            Ok(())
        }
    }

    /// Whether code may be run from this name, whatever its content.
    pub const fn decide_place(self) -> Result<(), Refusal> {
        if self.denies(Operation::Run) {
            Err(Refusal::Boundary)
        } else {
            self.decide(Operation::Run)
        }
    }

    /// Whether the operation is granted and not denied.
    pub const fn permits(self, operation: Operation) -> bool {
        self.permitted() & operation as u32 != 0
    }

    /// The operations that are neither granted nor denied, as bits.
    pub const fn undecided(self) -> u8 {
        !(self.0 | self.0 >> 8) as u8 & 0x7f
    }

    /// Whether the operation is neither granted nor denied.
    pub const fn is_silent_on(self, operation: Operation) -> bool {
        self.undecided() & operation as u8 != 0
    }

    /// Checks 4 and 5, in the draft's order: the scope first, then the boundaries.
    pub const fn decide(self, operation: Operation) -> Result<(), Refusal> {
        if !self.grants(operation) {
            Err(Refusal::NotInScope)
        } else if self.denies(operation) {
            Err(Refusal::Boundary)
        } else {
            Ok(())
        }
    }

    /// Checks 5 and 6, on the union of what is said about a program's path and its content.
    pub const fn decide_start(self) -> Result<(), Refusal> {
        if self.denies(Operation::Run) {
            Err(Refusal::Boundary)
        } else if self.grants(Operation::Run) {
            Ok(())
        } else {
            Err(Refusal::HashMismatch)
        }
    }

    /// Whether a file would gain a right by taking the name `new`. An ancestor's rights may change,
    /// and approvers may come to have a say, only for a file that the session could have copied.
    pub const fn widens_to(self, new: Self) -> bool {
        new.rights() & !self.rights() != 0
            || ((self.0 >> 17 != new.0 >> 17 || new.0 & Self::GATED.0 != 0) && !self.is_full())
    }

    /// Whether a file may be carried to the name `new` by a rename of a directory above it:
    /// either its rights stay the same, or it could have been moved there by itself.
    /// That must hold whoever made the file.
    pub const fn carries_to(self, new: Self) -> bool {
        self.carries_as_it_is_to(new) && self.if_own().carries_as_it_is_to(new.if_own())
    }

    const fn if_own(self) -> Self {
        if self.turns_on_maker() { self.for_maker() } else { self }
    }

    const fn carries_as_it_is_to(self, new: Self) -> bool {
        !self.widens_to(new)
            && (self.rights() == new.rights()
                || (self.permits(Operation::Delete) && new.permits(Operation::Write)))
    }
}

impl BitOr for Verdict {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::Operation::{Delete, Read, Run, Write};
    use super::*;

    fn granting(operations: &[Operation]) -> Verdict {
        operations.iter().fold(Verdict::SILENT, |all, &one| all | Verdict::granting(one))
    }

    #[test]
    fn scope_is_checked_before_boundaries() {
        assert_eq!(Verdict::denying(Read).decide(Read), Err(Refusal::NotInScope));
        let both = granting(&[Read]) | Verdict::denying(Read);
        assert_eq!(both.decide(Read), Err(Refusal::Boundary));
        assert_eq!((granting(&[Read]) | Verdict::denying(Write)).decide(Read), Ok(()));
    }

    #[test]
    fn boundaries_are_checked_before_the_program_hash() {
        assert_eq!(Verdict::denying(Run).decide_start(), Err(Refusal::Boundary));
        assert_eq!(granting(&[Read]).decide_start(), Err(Refusal::HashMismatch));
        assert_eq!(granting(&[Run]).decide_start(), Ok(()));
    }

    #[test]
    fn a_makers_rights_yield_to_boundaries() {
        let place = granting(&[Operation::Create]);
        assert!(place.turns_on_maker() && !place.permits(Read));
        assert_eq!(
            (place | Verdict::denying(Read)).for_maker().decide(Read),
            Err(Refusal::Boundary)
        );
        assert!(!(Verdict::BELOW_CREATE | Verdict::denying(Operation::Create)).turns_on_maker());
        assert!(!granting(&[Read, Write, Delete]).widens_to(place.for_maker()));
        assert!(granting(&[Write, Delete]).widens_to(place.for_maker()));
        let below = Verdict::BELOW_CREATE;
        assert!(!below.carries_to(below | Verdict::denying(Write)));
        assert!(!(below | Verdict::denying(Read)).carries_to(below));
    }

    #[test]
    fn only_code_that_the_session_could_write_needs_run_to_be_mapped() {
        assert_eq!(granting(&[Read]).decide_mapping(), Ok(()));
        assert_eq!(granting(&[Read, Write]).decide_mapping(), Err(Refusal::NotInScope));
        assert_eq!(Verdict::BELOW_CREATE.decide_mapping(), Err(Refusal::NotInScope));
        assert_eq!(granting(&[Write, Run]).decide_mapping(), Ok(()));
        assert_eq!(Verdict::denying(Run).decide_mapping(), Err(Refusal::Boundary));
    }

    #[test]
    fn leaving_a_boundary_widens() {
        let open = granting(&[Read, Write, Delete]);
        let secret = open | Verdict::denying(Read);
        assert!(secret.widens_to(open));
        assert!(!open.widens_to(secret));
    }

    #[test]
    fn a_directory_cannot_carry_a_file_to_an_unwritable_name() {
        let open = granting(&[Read, Write, Delete]);
        assert!(!open.carries_to(granting(&[Read])));
        assert!(open.carries_to(granting(&[Write])));
        assert!(Verdict::SILENT.carries_to(Verdict::denying(Read)));
    }
}
