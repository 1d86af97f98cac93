//! What intact evidence falls short of.

use std::collections::BTreeMap;

use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::log::TimeStatus;
use drp_tee::simulated::PLATFORM;

use super::findings::{Audit, Caveat, Session};
use super::time::MAX_WAIT;
use crate::bundle::Contents;

/// How many sessions a sentence names.
const NAMED: usize = 3;

pub fn of(audit: &Audit, contents: &Contents) -> BTreeMap<Caveat, String> {
    let explain = |caveat: Caveat| {
        let sentence = match caveat {
            Caveat::Simulated => simulated(audit, contents),
            Caveat::Unpinned => unpinned(audit),
            Caveat::Untimestamped => untimestamped(audit),
            Caveat::Degraded => degraded(audit, contents),
            Caveat::Unfinished => sessions(audit, |session| session.ending.is_none()).map(|which| {
                format!("there is no signed end for {which}: it was still running, or its host failed")
            }),
            Caveat::Incomplete => incomplete(audit),
            Caveat::Shadow => sessions(audit, |session| session.calls.unenforced > 0).map(|which| {
                format!("in shadow mode, tool calls of {which} that were refused went ahead")
            }),
            Caveat::Rootless => rootless(audit),
        };
        Some((caveat, sentence?))
    };
    Caveat::ALL.into_iter().filter_map(explain).collect()
}

fn simulated(audit: &Audit, contents: &Contents) -> Option<String> {
    let mut platforms =
        audit.sessions.iter().map(|session| &session.platform).chain([&contents.platform]);
    let lack = if platforms.any(|platform| platform == PLATFORM) {
        "the platform is simulated"
    } else if audit.sessions.is_empty() {
        "the bundle has no launch, and so no quote"
    } else {
        return None;
    };
    Some(format!("{lack}, so whoever has root on the host could have made this evidence"))
}

fn unpinned(audit: &Audit) -> Option<String> {
    let which = sessions(audit, |session| {
        session.attested.quote.is_hardware() && !session.attested.is_pinned
    })?;
    Some(format!(
        "no pinned launch measurement covers each daemon of {which}, so any confidential guest \
         could have made this evidence; give --measurement, and --register for rtmr0 to rtmr2 or \
         for a vmpl above 0"
    ))
}

fn untimestamped(audit: &Audit) -> Option<String> {
    let (unstamped, all) = (audit.time.unstamped_entries, audit.entries);
    if audit.time.unchecked > 0 {
        Some(
            "its timestamps were not checked; name the authority's root with --tsa-roots"
                .to_owned(),
        )
    } else if unstamped > 0 {
        let minutes = MAX_WAIT.as_mins();
        Some(format!(
            "{unstamped} of {all} entries have no timestamp within {minutes} minutes of their stated time"
        ))
    } else {
        sessions(audit, |session| session.time_status != TimeStatus::VerifiedTimestamp)
            .map(|which| format!("the receipt's window was judged without a timestamp for {which}"))
    }
}

fn degraded(audit: &Audit, contents: &Contents) -> Option<String> {
    let reasons = Vec::from_iter(audit.degraded_reasons.iter().map(|reason| format!("{reason:?}")));
    match (&contents.degraded, audit.degraded_entries) {
        (None, 0) => None,
        (Some(reason), 0) => Some(format!("it was exported in degraded operation: {reason:?}")),
        (_, marked) => Some(format!(
            "{marked} of {} entries were made in degraded operation: {}",
            audit.entries,
            reasons.join(", ")
        )),
    }
}

fn incomplete(audit: &Audit) -> Option<String> {
    let endings = || audit.sessions.iter().filter_map(|session| session.ending);
    let lost = endings().map(|ending| ending.lost).fold(0, u64::saturating_add);
    let unitemized = endings().map(|ending| ending.unitemized).fold(0, u64::saturating_add);
    let has_gaps = |session: &Session| {
        session.ending.is_some_and(|ending| ending.lost > 0 || ending.unitemized > 0)
    };
    let crashed =
        || {
            sessions(audit, |session| session.saw_crash).map(|which| {
        format!("the daemon crashed during {which}, so its last connections by name may be missing")
    })
        };
    let counted = sessions(audit, has_gaps).map(|which| {
        format!(
            "some decisions for {which} were only counted: {unitemized} allowed and {lost} denied"
        )
    });
    let unwatched = || {
        sessions(audit, |session| session.ending.is_some_and(|ending| ending.unwatched)).map(
            |which| format!("the model or instructions of {which} could not be watched to the end"),
        )
    };
    let sentences = Vec::from_iter([counted, crashed(), unwatched()].into_iter().flatten());
    (!sentences.is_empty()).then(|| sentences.join("; "))
}

fn rootless(audit: &Audit) -> Option<String> {
    audit.enforcers.contains(&EnforcerKind::Landlock).then(|| {
        let which = sessions(audit, |session| session.enforcer == EnforcerKind::Landlock);
        format!(
            "{} ran with the rootless landlock enforcer: the user held the keys, so this evidence \
             proves nothing against that user",
            which.as_deref().unwrap_or("the daemon")
        )
    })
}

/// Names the sessions that are so, if any are.
fn sessions(audit: &Audit, is_so: impl Fn(&Session) -> bool) -> Option<String> {
    let ids = audit.sessions.iter().filter(|session| is_so(session));
    let ids: Vec<&str> = ids.map(|session| session.session_id.as_str()).collect();
    match ids.len() {
        0 => None,
        1 => Some(format!("session {}", ids.concat())),
        2..=NAMED => Some(format!("sessions {}", ids.join(", "))),
        all => Some(format!("sessions {} and {} more", ids[..NAMED].join(", "), all - NAMED)),
    }
}
