//! Hosts on one switch, made of network namespaces. All of them, the switch too, are inside a user
//! namespace of their own, so the machine's network is untouched and nothing needs undoing.

use std::process::Command;

use super::process::pandora_under;
use super::{Process, run};

pub struct Network {
    switch: Host,
    hosts: u8,
}

pub struct Host {
    pub ip: String,
    /// Keeps the namespace in being until its input closes.
    holder: Process,
}

impl Network {
    pub fn new() -> Network {
        let mut unshare = Command::new("unshare");
        let switch = Host::hold(unshare.args(["--user", "--map-root-user"]), String::new());
        switch.sh("ip link add name switch up type bridge");
        Network { switch, hosts: 0 }
    }

    pub fn add_host(&mut self) -> Host {
        self.hosts += 1;
        let host =
            Host::hold(&mut self.switch.command("unshare"), format!("10.77.0.{}", self.hosts));
        let (port, pid) = (format!("port{}", self.hosts), host.holder.pid());
        self.switch.sh(&format!(
            "ip link add name {port} type veth peer name eth0 netns {pid}
             ip link set dev {port} master switch up"
        ));
        host.sh(&format!(
            "ip link set dev lo up
             ip address add {}/24 dev eth0
             ip link set dev eth0 up
             nft 'add table ip cut; add chain ip cut input {{ type filter hook input priority 0; }}'",
            host.ip
        ));
        host
    }
}

impl Host {
    fn hold(unshare: &mut Command, ip: String) -> Host {
        let holder =
            Process::spawn(unshare.args(["--net", "sh", "-c", "echo ready now; exec cat"]));
        holder.ready();
        Host { ip, holder }
    }

    fn entry(&self) -> Vec<String> {
        let words = format!("nsenter --preserve-credentials -U -n -t {}", self.holder.pid());
        words.split(' ').map(String::from).collect()
    }

    pub fn command(&self, program: &str) -> Command {
        let entry = self.entry();
        let mut command = Command::new(&entry[0]);
        command.args(&entry[1..]).arg(program);
        command
    }

    pub fn pandora(&self, args: &str) -> Command {
        pandora_under(&self.entry(), args)
    }

    fn sh(&self, script: &str) {
        run(self.command("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}")]), "")
            .ok();
    }

    /// Silently drops all that `sender` sends here. The other direction is not affected.
    pub fn stop_hearing(&self, sender: &Host) {
        self.sh(&format!("nft add rule ip cut input ip saddr {} drop", sender.ip));
    }

    /// Acts as a firewall that drops the packets of a connection once that has been idle for so long.
    pub fn forget_connections_after(&self, seconds: u32) {
        self.sh(&format!(
            "nft add rule ip cut input ct state invalid drop
             echo 0 >/proc/sys/net/netfilter/nf_conntrack_tcp_loose
             echo {seconds} >/proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established"
        ));
    }

    pub fn heal(&self) {
        self.sh("nft flush chain ip cut input");
    }
}
