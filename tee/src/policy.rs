//! What is asked of a quote besides a good signature. Every platform is held to the same code.

use drp_protocol::text::excerpt;

use crate::{Claims, Error, Kind, Registers, Versions};

/// What is asked of a quote. A guest that can be debugged or migrated is never accepted.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The values that these registers must have.
    pub launch_measurement: Registers,
    /// The oldest firmware that will do.
    pub min_tcb: Versions,
    /// The TCB statuses that will do besides `UpToDate`.
    pub tcb_statuses: Vec<String>,
}

impl Policy {
    /// Holds `claims` to the policy, and to `report_data` if that is given.
    pub fn check(&self, claims: &Claims, report_data: Option<&[u8]>) -> Result<(), Error> {
        if claims.debug {
            return Err(Kind::DebugAllowed.because(
                "the host may debug the guest, and so read and change its memory; launch the \
                 guest with debugging off",
            ));
        }
        if claims.migration {
            return Err(Kind::MigrationAllowed.because(
                "the guest may be migrated by an agent that the quote does not measure; launch \
                 it with migration off",
            ));
        }
        self.check_status(claims)?;
        self.check_versions(claims)?;
        for (name, expected) in &self.launch_measurement {
            let found = claims.launch_measurement.get(name).map_or("missing", String::as_str);
            if found != expected {
                return Err(Kind::MeasurementMismatch.because(format_args!(
                    "the quote's {name} is {found}, and must be {expected}"
                )));
            }
        }
        match report_data {
            Some(expected) if expected != claims.report_data => Err(Kind::ReportDataMismatch
                .because(format_args!(
                    "the quote was made for something else: its report data is {}, and must be {}",
                    hex::encode(&claims.report_data),
                    hex::encode(expected)
                ))),
            _ => Ok(()),
        }
    }

    fn check_status(&self, claims: &Claims) -> Result<(), Error> {
        let is_refused =
            |&status: &&String| status != "UpToDate" && !self.tcb_statuses.contains(status);
        let Some(status) = claims.tcb_status.as_ref().filter(is_refused) else { return Ok(()) };
        let advisories = match claims.advisories.as_slice() {
            [] => "no advisories".to_owned(),
            listed => listed.join(", "),
        };
        Err(Kind::TcbNotAccepted.because(format_args!(
            "the platform's TCB status is {status} ({advisories}); have its firmware updated, or \
             pass --accept-tcb {status}"
        )))
    }

    /// A guest that was launched under older firmware may have been attacked before the update.
    fn check_versions(&self, claims: &Claims) -> Result<(), Error> {
        for (name, least) in &self.min_tcb {
            let lowest =
                [&claims.tcb, &claims.launch_tcb].into_iter().filter_map(|of| of.get(name)).min();
            let cause = match lowest {
                Some(version) if version >= least => continue,
                Some(version) => format!(
                    "the platform's {name} version is {version}, below the minimum of {least}; \
                     have its firmware updated, and launch the guest again"
                ),
                None => format!(
                    "the quote states no `{}` version; it has {:?}",
                    excerpt(name),
                    Vec::from_iter(claims.tcb.keys())
                ),
            };
            return Err(Kind::TcbNotAccepted.because(cause));
        }
        Ok(())
    }
}
