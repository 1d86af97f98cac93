//! Reading a DNS question from a session.

use drp_protocol::scope::encode_path;
use simple_dns::{OPCODE, Packet, PacketFlag};

const MAX_QUESTION: usize = 1500;

/// A message that is one question, with its name in lower case and any odd byte escaped.
pub fn parse(message: &[u8]) -> Option<(Packet<'_>, String)> {
    let packet =
        Packet::parse(Some(message).filter(|message| message.len() <= MAX_QUESTION)?).ok()?;
    let [question] = packet.questions.as_slice() else { return None };
    let labels = question.qname.as_bytes();
    let spell = |label: &[u8]| encode_path(&label.to_ascii_lowercase()).replace('.', "%2E");
    let name = labels.map(spell).collect::<Vec<_>>().join(".");
    let is_query =
        packet.opcode() == OPCODE::StandardQuery && !packet.has_flags(PacketFlag::RESPONSE);
    is_query.then_some((packet, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(name: &[u8]) -> Vec<u8> {
        [b"\0\x07\x01\0\0\x01\0\0\0\0\0\0", name, b"\0\0\x01\0\x01"].concat()
    }

    #[test]
    fn a_name_is_read_in_lower_case_and_cannot_pass_for_another() {
        let name = |wire: &[u8]| parse(&query(wire)).unwrap().1;
        assert_eq!(name(b"\x03aPi\x04TEST"), "api.test");
        assert_eq!(name(b"\x08api.test"), "api%2Etest");
        assert_eq!(name(b"\x03a\0\x1b\x04test"), "a%00%1B.test");
    }

    #[test]
    fn damaged_messages_are_no_questions_and_cause_no_panic() {
        let good = query(b"\x03api\x04test");
        assert!((0..good.len()).all(|length| parse(&good[..length]).is_none()));
        assert!(parse(&query(b"\xc0\x0c")).is_none());
        let mut rng = fastrand::Rng::with_seed(53);
        for _ in 0..50_000 {
            // A record of some type follows, so that the parsers of those are reached.
            let mut message = [&good[..], b"\0\0\x29\0\x01\0\0\0\0\0\x08\0\0\0\0\0\0\0\0"].concat();
            (message[11], message[good.len() + 2]) = (1, rng.u8(..70));
            for _ in 0..rng.usize(1..6) {
                let at = rng.usize(..message.len());
                message[at] = if rng.bool() { rng.u8(..) } else { rng.u8(..9) };
            }
            assert!(parse(&message).is_none_or(|(_, name)| !name.contains(char::is_control)));
        }
    }
}
