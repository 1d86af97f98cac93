# For `under-systemd`: what `cargo install` leaves in a home directory.
prefix=/usr/local
built=/home/dev/.cargo/bin
install -do dev -g dev /home/dev/.cargo $built
mv /usr/local/bin/drp{d,ctl} $built

install_drp() { $built/drpd install; }

upgrade_drp() {
    echo another build >>$built/drpd
    install_drp
}

remove_drp() {
    systemctl disable --now drpd drp-log drp-witness
    drpd detach
    rm /usr/local/bin/drp{d,ctl} /etc/systemd/system/drp{d,-sessions,-log,-witness}.service
}
