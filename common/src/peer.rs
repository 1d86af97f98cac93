//! Network peers, spelled as names so that the automaton for paths decides them too.
//!
//! A key is the transport's letter, `4` or `6`, the address in hex, a slash, and the port in four
//! hex digits: `t47f000001/1f90`. A prefix of addresses or ports is then a glob.

/// TCP or UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Transport {
    /// TCP, and Multipath TCP.
    Tcp = b't',
    /// UDP.
    Udp = b'u',
}

/// The length of the longest key.
pub const KEY_MAX: usize = 2 + 32 + 1 + 4;

/// An address and port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Peer {
    /// The address in network order, as four words. IPv4 is held in its mapped form.
    pub address: [u32; 4],
    /// The port.
    pub port: u16,
    /// The transport.
    pub transport: Transport,
}

const MAPPED: u32 = 0xffff_u32.to_be();

impl Peer {
    /// The mapped form of an IPv4 address in network order.
    pub const fn mapped(address: u32) -> [u32; 4] {
        [0, 0, MAPPED, address]
    }

    /// Whether the address is IPv4.
    pub const fn is_v4(&self) -> bool {
        self.address[0] | self.address[1] | (self.address[2] ^ MAPPED) == 0
    }

    /// Whether the address is in `127.0.0.0/8` or is `::1`.
    pub const fn is_loopback(&self) -> bool {
        let [a, b, c, last] = self.address;
        if self.is_v4() {
            u32::from_be(last) >> 24 == 127
        } else {
            a | b | c == 0 && last == 1_u32.to_be()
        }
    }

    /// Whether the address is `0.0.0.0` or `::`, at which a socket listens on every interface.
    pub const fn is_wildcard(&self) -> bool {
        let [a, b, c, last] = self.address;
        last == 0 && (self.is_v4() || a | b | c == 0)
    }

    /// The peer that a connection to this one reaches: `0.0.0.0` and `::` mean loopback.
    pub const fn as_destination(mut self) -> Self {
        let [a, b, c, last] = self.address;
        if last == 0 && self.is_v4() {
            self.address[3] = 0x7f00_0001_u32.to_be();
        } else if a | b | c | last == 0 {
            self.address[3] = 1_u32.to_be();
        }
        self
    }

    /// Writes the key and returns its length.
    #[inline(always)]
    pub fn write_key(&self, key: &mut [u8; KEY_MAX]) -> usize {
        key[0] = self.transport as u8;
        let port = u32::from(self.port);
        if self.is_v4() {
            key[1] = b'4';
            write_hex(&mut key[2..10], u32::from_be(self.address[3]));
            key[10] = b'/';
            write_hex(&mut key[11..15], port);
            15
        } else {
            key[1] = b'6';
            write_hex(&mut key[2..10], u32::from_be(self.address[0]));
            write_hex(&mut key[10..18], u32::from_be(self.address[1]));
            write_hex(&mut key[18..26], u32::from_be(self.address[2]));
            write_hex(&mut key[26..34], u32::from_be(self.address[3]));
            key[34] = b'/';
            write_hex(&mut key[35..], port);
            KEY_MAX
        }
    }
}

/// Fills `digits` with the low digits of `value`. It has no branch for the verifier to follow.
#[inline(always)]
fn write_hex(digits: &mut [u8], mut value: u32) {
    for digit in digits.iter_mut().rev() {
        let nibble = value & 0xf;
        let past_nine = (nibble + 6) >> 4;
        *digit = (nibble + u32::from(b'0') + past_nine * 39) as u8;
        value >>= 4;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_key(peer: Peer, expected: &str) {
        let mut key = [0; KEY_MAX];
        let length = peer.write_key(&mut key);
        assert_eq!(&key[..length], expected.as_bytes());
    }

    #[test]
    fn keys_spell_transport_family_address_and_port() {
        let address = Peer::mapped(u32::from_ne_bytes([192, 0, 2, 171]));
        assert_key(Peer { address, port: 8080, transport: Transport::Tcp }, "t4c00002ab/1f90");
        let address = [0x2001_0db8_u32.to_be(), 0, 0, 0x9a_u32.to_be()];
        let peer = Peer { address, port: 53, transport: Transport::Udp };
        assert_key(peer, "u620010db800000000000000000000009a/0035");
    }

    #[test]
    fn the_unspecified_address_reaches_loopback() {
        for address in [Peer::mapped(0), [0; 4]] {
            let peer = Peer { address, port: 1, transport: Transport::Tcp };
            assert!(peer.is_wildcard() && !peer.is_loopback());
            assert!(!peer.as_destination().is_wildcard());
            assert!(peer.as_destination().is_loopback());
            assert_eq!(peer.as_destination().is_v4(), peer.is_v4());
        }
    }
}
