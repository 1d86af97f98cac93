# For `under-systemd`: the Debian package. No other package is on record in a guest.
prefix=/usr
mv /usr/local/bin/drp.deb /root
mkdir -p /var/lib/dpkg/{info,updates} /run/usr/{upper,work}
touch /var/lib/dpkg/status
mount -t overlay -o lowerdir=/usr,upperdir=/run/usr/upper,workdir=/run/usr/work usr /usr
# A container's, which would keep every service from starting.
rm -f /usr/sbin/policy-rc.d

unpack() { dpkg --force-confold --ignore-depends=libc6,libgcc-s1 --install "$1"; }

install_drp() { unpack /root/drp.deb; }

upgrade_drp() {
    dpkg-deb --raw-extract /root/drp.deb /root/next
    echo another build >>/root/next/usr/bin/drpd
    sed -i 's/^Version: .*/&+next/' /root/next/DEBIAN/control
    dpkg-deb -Znone --build /root/next
    unpack /root/next.deb
}

remove_drp() {
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin /usr/sbin/policy-rc.d
    dpkg --remove drp
    rm /usr/sbin/policy-rc.d
}
