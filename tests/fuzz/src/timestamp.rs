//! An RFC 3161 response or token.

use std::fs;
use std::path::Path;

use drp_ledger::timestamp::{Authorities, Request, Token};
use drp_testkit::Tsa;

use crate::Check;

const ROOTS: &str = "roots.pem";
const REQUEST: Request<'_> = Request { data: b"data", nonce: 7 };

pub fn checker(directory: &Path) -> Check {
    let trusted = Authorities::new(&fs::read_to_string(directory.join(ROOTS)).unwrap()).unwrap();
    Box::new(move |input| {
        let (token, stamp) = REQUEST.accept(input, &trusted).ok()?;
        // The log keeps the token, and an auditor verifies that.
        let again = Token::read(&token.0).and_then(|kept| kept.verify_data(REQUEST.data, &trusted));
        assert_eq!(again.unwrap(), stamp);
        Some(format!("{stamp:?}"))
    })
}

pub fn seeds(directory: &Path) -> Vec<Vec<u8>> {
    let authorities = [Tsa::P256, Tsa::P384, Tsa::RSA].map(Tsa::new);
    let roots = authorities.each_ref().map(|tsa| fs::read(tsa.path("root.pem")).unwrap());
    fs::write(directory.join(ROOTS), roots.concat()).unwrap();
    let request = REQUEST.to_der().unwrap();
    let replies = authorities.iter().zip(["-sha256", "-sha384", "-sha512"]);
    let refusal = authorities[0].reply(b"no request", "");
    replies.map(|(tsa, hash)| tsa.reply(&request, hash)).chain([refusal]).collect()
}
