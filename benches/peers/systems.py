"""The file systems under test. To add one, subclass Peer and list it in PEERS."""

import shutil
import subprocess
import time
from pathlib import Path

from lab import CLIENT, SERVER, Lab
from shell import sh, wait_for


class Peer:
    """A file system under test. Subclasses give start() and client()."""

    write_back = 0.0  # the longest that it holds dirty data before sending, in seconds

    def __init__(self, lab: Lab) -> None:
        self.lab, self.tmp, self.store = lab, lab.tmp, lab.tmp / "store"
        self.mounts: list[Path] = []
        self.store.mkdir()

    def start(self) -> None:
        """Start the server on SERVER, keeping its data in self.store."""

    def client(self, path: Path) -> str:
        """The foreground command that mounts the file system on `path`."""
        raise NotImplementedError

    def mount(self, n: int) -> Path:
        path = self.tmp / f"mnt{n}"
        path.mkdir()
        self.mounts.append(path)
        self.lab.spawn(self.lab.client, self.client(path))
        wait_for(path.is_mount, f"mount {n}")
        return path

    def drain(self) -> None:
        """Return once what was written is on its way to the server."""
        time.sleep(self.write_back)

    def stop(self) -> None:
        self.lab.kill()
        for path in self.mounts:
            subprocess.run(["umount", "--lazy", "-c", path], capture_output=True)


class Local(Peer):
    def mount(self, n: int) -> Path:
        return self.store


class Bindfs(Peer):
    """The local disk through FUSE: what a mount costs with no network at all."""

    def client(self, path: Path) -> str:
        return f"bindfs -f {self.store} {path}"


class Spritefs(Peer):
    options = ""

    def start(self) -> None:
        self.lab.serve(f"spritefs serve --data {self.store} --listen {SERVER}:7420 --insecure", 7420)

    def client(self, path: Path) -> str:
        return f"spritefs mount {SERVER}:7420 {path} --foreground {self.options.format(path)}"

    def drain(self) -> None:
        for path in self.mounts:
            self.lab.run(self.lab.client, f"spritefs flush {path}")


class SpritefsNvram(Spritefs):
    options = "--nvram-file {}.nvram --nvram 128MiB"


class Sshfs(Peer):
    options = "directport=2222"

    def start(self) -> None:
        self.lab.serve(
            f"socat TCP-LISTEN:2222,bind={SERVER},fork,nodelay EXEC:/usr/lib/openssh/sftp-server,nofork", 2222
        )

    def client(self, path: Path) -> str:
        return f"sshfs -f -o {self.options} {SERVER}:{self.store} {path}"


class SshfsCached(Sshfs):
    options = "directport=2222,auto_cache"  # keep cached pages while mtime and size hold


class MooseFs(Peer):
    def start(self) -> None:
        shutil.copy("/var/lib/mfs/metadata.mfs.empty", self.tmp / "metadata.mfs")
        (self.tmp / "exports").write_text(f"{CLIENT} / rw,alldirs,admin,maproot=0:0\n")
        (self.tmp / "hdd").write_text(f"{self.store}\n")
        (self.tmp / "mfs.cfg").write_text(
            f"WORKING_USER = root\nWORKING_GROUP = root\nDATA_PATH = {self.tmp}\n"
            f"EXPORTS_FILENAME = {self.tmp}/exports\nHDD_CONF_FILENAME = {self.tmp}/hdd\n"
            f"MASTER_HOST = {SERVER}\nNICE_LEVEL = 0\nDISABLE_OOM_KILLER = 0\n"
        )
        self.lab.serve("mfsmaster -f -c mfs.cfg", 9421)
        self.lab.serve("mfschunkserver -f -c mfs.cfg", 9422)
        time.sleep(5)  # the chunk server scans its disk and registers

    def client(self, path: Path) -> str:
        return f"mfsmount -f -H {SERVER} -o mfsnice=0,mfsallowoomkiller {path}"


class Gluster(Peer):
    groups: tuple[str, ...] = ()

    def start(self) -> None:  # glusterd's fixed state directories become private tmpfs
        pid = self.lab.serve(
            "unshare --mount sh -ec 'cp -r /var/lib/glusterd/groups .; for d in /run /var/log/"
            "glusterfs /var/lib/glusterd; do mount -t tmpfs none $d; done; "
            "cp -r groups /var/lib/glusterd; exec glusterd -N'",
            24007,
        )
        steps = [f"create v {SERVER}:{self.store} force"]
        for step in [*steps, *(f"set v group {g}" for g in self.groups), "start v"]:
            sh(f"nsenter -t {pid} --mount --net gluster --mode=script volume {step}")

    def client(self, path: Path) -> str:
        return f"glusterfs -N -l {path}.log -s {SERVER} --volfile-id v {path}"


class GlusterTuned(Gluster):
    groups = ("metadata-cache", "nl-cache")  # shipped presets: caches with server upcalls


class Ceph(Peer):
    """CephFS through ceph-fuse, the one peer that is coherent by design. It keeps one copy, on BlueStore."""

    write_back = 6.0

    def start(self) -> None:
        fsid, ceph = "5b1e0c52-7d0a-4c7e-9a53-0d6f3b1f2a11", "-c ceph.conf"
        settings = {
            "fsid": fsid,
            "mon_host": f"[v2:{SERVER}:3300]",
            "auth_cluster_required": "none",
            "auth_service_required": "none",
            "auth_client_required": "none",
            "osd_pool_default_size": 1,
            "osd_pool_default_pg_autoscale_mode": "off",
            "osd_crush_chooseleaf_type": 0,
            "run_dir": self.tmp,
            "crash_dir": self.tmp,
            "log_file": '""',
            "mon_cluster_log_file": '""',
            "mon_data": self.tmp / "mon",
            "osd_data": self.store,
            "mds_data": self.tmp,
            "bluestore_block_create": "true",
            "bluestore_block_size": 8 << 30,
        }
        (self.tmp / "ceph.conf").write_text("[global]\n" + "".join(f"{k} = {v}\n" for k, v in settings.items()))
        lab, server = self.lab, self.lab.server
        lab.run(server, f"monmaptool --create --addv a [v2:{SERVER}:3300] --fsid {fsid} monmap")
        lab.run(server, f"ceph-mon {ceph} -i a --mkfs --monmap monmap")
        lab.serve(f"ceph-mon {ceph} -f -i a", 3300)
        lab.run(server, f"ceph {ceph} osd create")
        lab.run(server, f"ceph-osd {ceph} -i 0 --mkfs")
        lab.spawn(server, f"ceph-osd {ceph} -f -i 0 --public-addr {SERVER} --cluster-addr {SERVER}")
        for step in ("osd pool create data 8", "osd pool create names 8", "fs new fs names data"):
            lab.run(server, f"ceph {ceph} {step}")
        lab.spawn(server, f"ceph-mds {ceph} -f -i a --public-addr {SERVER}")
        wait_for(lambda: "up:active" in lab.run(server, f"ceph {ceph} mds stat"), "the MDS", 120)

    def client(self, path: Path) -> str:
        return f"ceph-fuse -c ceph.conf -f --admin-socket {path}.asok {path}"


class Rclone(Peer):
    write_back = 30.0

    def start(self) -> None:
        self.lab.serve(f"rclone serve sftp --addr {SERVER}:2022 --no-auth {self.store}", 2022)

    def client(self, path: Path) -> str:  # the unused password keeps it away from ssh-agent
        return (
            f"rclone mount :sftp: {path} --sftp-host {SERVER} --sftp-port 2022 "
            f"--sftp-pass=$(rclone obscure unused) --cache-dir {path}.cache "
            "--vfs-cache-mode full --vfs-write-back 30s"
        )


PEERS: dict[str, type[Peer]] = {
    "local": Local,
    "bindfs": Bindfs,
    "spritefs": Spritefs,
    "spritefs-nvram": SpritefsNvram,
    "sshfs": Sshfs,
    "sshfs-cached": SshfsCached,
    "moosefs": MooseFs,
    "gluster": Gluster,
    "gluster-tuned": GlusterTuned,
    "ceph": Ceph,
    "rclone": Rclone,
}
