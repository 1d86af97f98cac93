//! `/dev/sev-guest`, for SEV-SNP before Linux 6.7 (`include/uapi/linux/sev-guest.h`).

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd as _;

use crate::interface::{Failure, Interface};

/// `_IOWR('S', 0, struct snp_guest_request_ioctl)`, and the same with 2.
const SNP_GET_REPORT: u32 = 0xc020_5300;
const SNP_GET_EXT_REPORT: u32 = 0xc020_5302;
/// The largest table that the kernel takes.
const TABLE_BYTES: usize = 4 << 12;
/// `MSG_REPORT_RSP` has a status and a size, and then the report from here.
const RESPONSE_HEADER: usize = 32;
/// The firmware's status for a VMPL that is more privileged than the guest's.
const INVALID_PARAMETERS: u32 = 0x16;
const VMM_INVALID_LENGTH: u32 = 1;
const VMM_BUSY: u32 = 2;

/// `struct snp_report_resp`.
pub type Response = [u8; 4000];

/// A request that failed.
#[derive(Debug)]
pub struct Refusal {
    /// What the kernel said.
    pub error: io::Error,
    /// What the hypervisor said, or 0.
    pub vmm_error: u32,
}

/// The two requests that get a report.
pub trait Requests: Send + Sync {
    /// With a `table` to fill, it is the extended one.
    fn get_report(
        &self,
        data: &[u8; 64],
        vmpl: u32,
        table: Option<&mut [u8]>,
    ) -> Result<Response, Refusal>;
}

/// The interface over those.
pub struct SevGuest<R>(pub R);

impl<R: Requests> Interface for SevGuest<R> {
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure> {
        // Nothing tells such a kernel its VMPL, and the firmware refuses those above it.
        for vmpl in 0..=3 {
            let mut table = vec![0; TABLE_BYTES];
            let response = match self.0.get_report(report_data, vmpl, Some(&mut table)) {
                Err(Refusal { vmm_error: VMM_INVALID_LENGTH, .. }) => {
                    self.0.get_report(report_data, vmpl, None)
                }
                response => response,
            };
            let response = response.map_err(|Refusal { error, vmm_error }| match vmm_error {
                VMM_BUSY => io::Error::from_raw_os_error(libc::EBUSY),
                _ => error,
            })?;
            let word =
                |at: usize| u32::from_le_bytes(std::array::from_fn(|index| response[at + index]));
            match (word(0), response[RESPONSE_HEADER..].get(..word(4) as usize)) {
                (0, Some(report)) => return Ok((report.to_vec(), table)),
                (INVALID_PARAMETERS, _) => {}
                (status, _) => {
                    return Err(Failure::Lasting(format!(
                        "the firmware gave no report (status {status:#x})"
                    )));
                }
            }
        }
        Err(Failure::Lasting("the firmware refused a report at every VMPL".to_owned()))
    }
}

/// `struct snp_ext_report_req`, which begins with a `struct snp_report_req`.
#[repr(C)]
struct ReportRequest {
    user_data: [u8; 64],
    vmpl: u32,
    reserved: [u8; 28],
    certs_address: u64,
    certs_len: u32,
}

/// `struct snp_guest_request_ioctl`.
#[repr(C)]
struct GuestRequest {
    msg_version: u8,
    req_data: u64,
    resp_data: u64,
    fw_error: u32,
    vmm_error: u32,
}

const _: () = assert!(size_of::<ReportRequest>() == 112 && size_of::<GuestRequest>() == 32);

impl Requests for File {
    #[expect(
        unsafe_code,
        reason = "the `sev` crate would give a parsed report, not the signed bytes"
    )]
    fn get_report(
        &self,
        data: &[u8; 64],
        vmpl: u32,
        table: Option<&mut [u8]>,
    ) -> Result<Response, Refusal> {
        let (command, certs_address, certs_len) = match table {
            Some(table) => (SNP_GET_EXT_REPORT, table.as_mut_ptr() as u64, table.len() as u32),
            None => (SNP_GET_REPORT, 0, 0),
        };
        let mut report =
            ReportRequest { user_data: *data, vmpl, reserved: [0; 28], certs_address, certs_len };
        let mut response: Response = [0; _];
        let mut request = GuestRequest {
            msg_version: 1,
            req_data: &raw mut report as u64,
            resp_data: &raw mut response as u64,
            fw_error: 0,
            vmm_error: 0,
        };
        // SAFETY: the structures have the kernel's layout, and each address in them is of memory
        // that is writable, is as long as the kernel is told, and outlives the call.
        match unsafe { libc::ioctl(self.as_raw_fd(), command as _, &raw mut request) } {
            0 => Ok(response),
            _ => Err(Refusal { error: io::Error::last_os_error(), vmm_error: request.vmm_error }),
        }
    }
}
