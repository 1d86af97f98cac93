//! The kernel's two interfaces, against stand-ins that replay quotes and the kernel's errors.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use drp_tee::device::sev_guest::{Refusal, Requests, Response, SevGuest};
use drp_tee::device::{Device, tsm};
use drp_tee::{Quote, Vendor, Verifier};
use drp_testkit::{Chip, vectors};
use jiff::Timestamp;
use tempfile::TempDir;

use crate::snp::CHIP;

/// What goes wrong with one attempt.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    Errno(i32),
    /// Something else writes to the entry.
    Generation,
    /// The quote has only this many bytes.
    Short(usize),
    /// The host's certificates do not fit.
    LargeTable,
}

#[derive(Clone, Default)]
struct Replay {
    provider: &'static str,
    quote: Vec<u8>,
    table: Vec<u8>,
    vmpl: u32,
    mishaps: Arc<Mutex<VecDeque<Mishap>>>,
    generations: Arc<Mutex<BTreeMap<String, u64>>>,
}

impl Replay {
    /// The chip's own report, and then any recordings.
    fn all() -> Vec<Self> {
        let snp = |quote, table, vmpl| Self {
            provider: "sev_guest",
            quote,
            table,
            vmpl,
            ..Self::default()
        };
        let mut all = vec![snp(CHIP.report(&[1; 64], &[(0x30, &[2])]), CHIP.table(), 2)];
        if let Some(set) = vectors("tee") {
            let read = |name: &str| fs::read(set.join(name)).unwrap();
            let ask = drp_tee::Collateral::read(&read("snp/roots/genoa/ask.pem"))
                .unwrap()
                .certificates
                .remove(0)
                .0;
            all.push(snp(
                read("snp/genoa-microsoft/report.bin"),
                Chip::table_of(&read("snp/genoa-microsoft/vcek.der"), &ask),
                0,
            ));
            all.push(Self {
                provider: "tdx_guest",
                quote: read("tdx/v4-phala/quote.bin"),
                ..Self::default()
            });
        }
        all
    }

    fn report_data(&self) -> [u8; 64] {
        Quote::from_bytes(self.quote.clone())
            .unwrap()
            .unverified()
            .unwrap()
            .report_data
            .try_into()
            .unwrap()
    }

    fn devices(&self) -> Vec<Device> {
        let by_ioctl = (self.provider == "sev_guest")
            .then(|| Device::new(Vendor::Amd, SevGuest(self.clone())));
        tsm::open(self.clone()).unwrap().into_iter().chain(by_ioctl).collect()
    }

    fn expect(&self, mishaps: &[Mishap]) {
        *self.mishaps.lock().unwrap() = mishaps.iter().copied().collect();
    }

    fn next_mishap(&self) -> Option<Mishap> {
        self.mishaps.lock().unwrap().pop_front()
    }
}

impl tsm::Files for Replay {
    fn create(&self, entry: &str) -> io::Result<()> {
        assert_eq!(self.generations.lock().unwrap().insert(entry.to_owned(), 0), None);
        Ok(())
    }

    fn remove(&self, entry: &str) -> io::Result<()> {
        self.generations.lock().unwrap().remove(entry).unwrap();
        Ok(())
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        let (entry, attribute) = path.split_once('/').unwrap();
        let mut generations = self.generations.lock().unwrap();
        let generation = generations.get_mut(entry).unwrap();
        Ok(match (attribute, self.provider) {
            ("provider", "") => return Err(io::ErrorKind::NotFound.into()),
            ("provider", provider) => format!("{provider}\n").into(),
            ("generation", _) => format!("{generation}\n").into(),
            ("privlevel_floor", "sev_guest") => format!("{}\n", self.vmpl).into(),
            ("auxblob", "sev_guest") => self.table.clone(),
            ("outblob", _) => match self.next_mishap() {
                Some(Mishap::Errno(errno)) => return Err(io::Error::from_raw_os_error(errno)),
                Some(Mishap::Short(length)) => self.quote[..length].to_vec(),
                mishap => {
                    *generation += u64::from(mishap == Some(Mishap::Generation));
                    self.quote.clone()
                }
            },
            _ => return Err(io::ErrorKind::NotFound.into()),
        })
    }

    fn write(&self, path: &str, content: &[u8]) -> io::Result<()> {
        let (entry, attribute) = path.split_once('/').unwrap();
        match (attribute, self.provider) {
            ("privlevel", "sev_guest") => assert_eq!(content, self.vmpl.to_string().as_bytes()),
            _ => assert_eq!((attribute, content.len()), ("inblob", 64)),
        }
        *self.generations.lock().unwrap().get_mut(entry).unwrap() += 1;
        Ok(())
    }
}

impl Requests for Replay {
    fn get_report(
        &self,
        _: &[u8; 64],
        vmpl: u32,
        table: Option<&mut [u8]>,
    ) -> Result<Response, Refusal> {
        let (mut response, refusal) = ([0; 4000], |errno, vmm_error| Refusal {
            error: io::Error::from_raw_os_error(errno),
            vmm_error,
        });
        if vmpl < self.vmpl {
            response[0] = 0x16;
            return Ok(response);
        }
        let length = match self.next_mishap() {
            Some(Mishap::Errno(libc::EBUSY)) => return Err(refusal(libc::EIO, 2)),
            Some(Mishap::Errno(errno)) => return Err(refusal(errno, 0)),
            Some(Mishap::LargeTable) => return Err(refusal(libc::EIO, 1)),
            Some(Mishap::Short(length)) => length,
            _ => self.quote.len(),
        };
        response[4..8].copy_from_slice(&(length as u32).to_le_bytes());
        response[32..][..length].copy_from_slice(&self.quote[..length]);
        if let Some(table) = table {
            assert_eq!(table.len() % 4096, 0);
            table[..self.table.len()].copy_from_slice(&self.table);
        }
        Ok(response)
    }
}

#[test]
fn a_quote_comes_with_the_hosts_certificates() {
    for (index, replay) in Replay::all().into_iter().enumerate() {
        for device in replay.devices() {
            let quote = device.quote(&replay.report_data()).unwrap();
            assert_eq!(quote.quote.0, replay.quote);
            let (verifier, at) = match index {
                0 => (CHIP.verifier(), Timestamp::now()),
                _ => (Verifier::default(), Timestamp::from_second(1775000000).unwrap()),
            };
            let verified = verifier.verify(&quote.into(), &replay.report_data(), at);
            // No TDX host gives collateral with a quote.
            assert_eq!(verified.is_ok(), device.vendor == Vendor::Amd, "{verified:?}");
        }
        assert!(replay.generations.lock().unwrap().is_empty());
    }
}

#[test]
fn what_may_pass_is_tried_again() {
    for replay in Replay::all() {
        for device in replay.devices() {
            for mishaps in [
                [Mishap::Errno(libc::EBUSY), Mishap::Short(700)],
                [Mishap::Errno(libc::EINTR), Mishap::Short(0)],
            ] {
                replay.expect(&mishaps);
                assert_eq!(device.quote(&replay.report_data()).unwrap().quote.0, replay.quote);
                assert_eq!(replay.next_mishap(), None);
            }
        }
    }
}

#[test]
fn what_lasts_is_named_and_leaves_no_entry() {
    let replay = Replay::all().pop().unwrap();
    let device = replay.devices().remove(0);
    for (mishap, words) in [
        (Mishap::Errno(libc::EBUSY), "the device is busy"),
        (Mishap::Generation, "generation changed"),
        (Mishap::Short(700), "cut off: it has 700 bytes"),
        (Mishap::Short(0), "an empty quote"),
    ] {
        replay.expect(&[mishap; 6]);
        let failure = device.quote(&replay.report_data()).unwrap_err().to_string();
        assert!(failure.contains(words), "{failure}");
    }
    replay.expect(&[Mishap::Errno(libc::ENXIO)]);
    assert!(device.quote(&replay.report_data()).unwrap_err().to_string().contains("dmesg"));
    assert!(device.quote(&[9; 64]).unwrap_err().to_string().contains("other data"));
    assert!(replay.generations.lock().unwrap().is_empty());
}

#[test]
fn a_report_is_had_without_a_table_that_does_not_fit() {
    let replay = Replay::all().remove(0);
    replay.expect(&[Mishap::LargeTable]);
    let quote = replay.devices()[1].quote(&replay.report_data()).unwrap();
    assert_eq!((quote.quote.0, quote.collateral.certificates.len()), (replay.quote, 0));
}

#[test]
fn the_platform_is_detected_and_broken_hardware_is_not_taken_for_none() {
    let with = |provider| {
        tsm::open(Replay { provider, ..Replay::default() })
            .map(|found| found.map(|device| device.vendor))
    };
    assert_eq!(with("tdx_guest").unwrap(), Some(Vendor::Intel));
    assert_eq!(with("").unwrap(), None);
    assert!(with("arm_cca_guest").unwrap_err().to_string().contains("`arm_cca_guest`"));

    let root = TempDir::new().unwrap();
    let after = |name: &str, content: &str| {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, content)).unwrap();
        Device::detect(root.path()).map_err(|failure| failure.to_string())
    };
    assert!(after("proc/cpuinfo", "flags : fpu sev_snp\n").unwrap().is_none());
    assert!(
        after("proc/cpuinfo", "flags : fpu tdx_guest\n")
            .err()
            .unwrap()
            .contains("modprobe tdx-guest")
    );
    assert!(
        after("sys/devices/platform/sev-guest/uevent", "")
            .err()
            .unwrap()
            .contains("modprobe sev-guest")
    );
    // A plain file takes the real request, and does not know it.
    let device = after("dev/sev-guest", "").unwrap().unwrap();
    assert!(device.quote(&[0; 64]).unwrap_err().to_string().contains("Inappropriate ioctl"));
}
