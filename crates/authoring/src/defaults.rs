//! What every receipt grants by default. All of it is written in the receipt, and shown for review.

/// What nearly every program reads as it starts.
pub const SYSTEM_READS: &[&str] = &[
    "/usr/**",
    "/bin/**",
    "/sbin/**",
    "/lib/**",
    "/lib64/**",
    "/etc/ld.so.cache",
    "/etc/ld.so.preload",
    "/etc/passwd",
    "/etc/group",
    "/etc/nsswitch.conf",
    "/etc/hosts",
    "/etc/host.conf",
    "/etc/gai.conf",
    "/etc/resolv.conf",
    "/etc/localtime",
    "/etc/locale.alias",
    "/etc/inputrc",
    "/etc/terminfo/**",
    "/etc/bash.bashrc",
    "/etc/debian_chroot",
    "/etc/os-release",
    "/etc/python3*/**",
    "/etc/ssl/certs/**",
    "/etc/ssl/openssl.cnf",
    "/etc/ca-certificates/**",
    "/etc/gnutls/**",
    "/etc/pki/ca-trust/**",
    "/etc/pki/tls/openssl.cnf",
    "/dev/random",
    "/dev/urandom",
    "/proc/self/**",
    "/proc/cpuinfo",
    "/proc/filesystems",
    "/proc/meminfo",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu/**",
];

/// Devices that are read and written.
pub const SYSTEM_DEVICES: &[&str] = &["/dev/null", "/dev/zero", "/dev/tty"];
/// What `ssh` reads, besides the user's own settings.
pub const SSH_READS: &[&str] = &[
    "/etc/ssh/ssh_config",
    "/etc/ssh/ssh_config.d/**",
    "/etc/ssh/ssh_known_hosts",
    "/etc/crypto-policies/**",
    "/etc/services",
];
