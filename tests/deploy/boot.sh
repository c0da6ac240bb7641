#!/bin/sh
# Runs a throw-away copy of this system in a network namespace, until standard input closes.
#
#   unshare --mount sh boot.sh FOLDER NETNS INIT [SHARED_FOLDER ...]
#
# Every mount is private to it, and every write to /usr, /etc and /var lands in a tmpfs. It has no
# hardware in /dev or /sys, cannot write to /proc/sys, and knows none of this machine's services.
# Its control groups are in a hierarchy of the tests' own, which has no controllers.
set -eu
folder=$1 netns=$2 init=$3
shift 3
root=$folder/root

mount -t tmpfs -o mode=755 tmpfs "$folder"
mkdir "$root" "$folder/cgroup"
mount -t tmpfs -o mode=755 tmpfs "$root"
cd "$root"
mkdir dev home old opt proc root run sys
mkdir -m 1777 tmp
for name in usr etc var; do
    mkdir "$name" "$folder/$name.upper" "$folder/$name.work"
    mount -t overlay overlay "$name" \
        -o "lowerdir=/$name,upperdir=$folder/$name.upper,workdir=$folder/$name.work"
done
cp -P /bin /sbin /lib* .
for shared; do
    mkdir -p "./$shared"
    mount --bind "$shared" "./$shared"
done
for emptied in usr/lib/systemd/system usr/lib/systemd/system-generators etc/systemd/system \
    etc/apt var/lib/apt/lists var/log; do
    mount -t tmpfs -o mode=755 tmpfs "$emptied"
done

mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do
    cp -a "/dev/$device" dev
done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
mount -t tmpfs tmpfs dev/shm
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
mount -t tmpfs -o mode=755 tmpfs run
mkdir run/sshd

# systemd wants to find a hierarchy of its name in /proc/self/cgroup, if only the machine's.
hierarchy=aoi-tests
[ -d /sys/fs/cgroup/systemd ] || hierarchy=systemd
group=$folder/cgroup/$netns
mount -t tmpfs -o mode=755 tmpfs sys
if [ "$init" = systemd ]; then
    mount -t cgroup -o "none,name=$hierarchy" cgroup "$folder/cgroup"
    mkdir -p sys/fs/cgroup
    mount -t tmpfs -o mode=755 tmpfs sys/fs/cgroup
    mkdir "$group" sys/fs/cgroup/systemd
    mount --bind "$group" sys/fs/cgroup/systemd
    mount -o remount,ro sys/fs/cgroup
    program=/usr/lib/systemd/systemd
else
    program="/usr/sbin/sshd -D"
fi

units=usr/lib/systemd/system
for target in sysinit basic network-online multi-user shutdown; do
    printf '[Unit]\nDefaultDependencies=no\n' > "$units/$target.target"
done
printf '[Unit]\nWants=multi-user.target systemd-journald.service sshd.service\n' \
    > $units/default.target
printf '[Service]\nExecStart=/usr/sbin/sshd -D\n' > $units/sshd.service
cp /$units/systemd-journald.socket $units
cat > $units/systemd-journald.service <<END
[Unit]
DefaultDependencies=no
Requires=systemd-journald.socket
After=systemd-journald.socket
[Service]
Type=notify
ExecStart=/usr/lib/systemd/systemd-journald
StandardOutput=null
END
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' > etc/systemd/journald.conf
rm -f etc/machine-id etc/hostname etc/hosts etc/resolv.conf etc/ssh/ssh_host_*
systemd-id128 new > etc/machine-id
echo "127.0.0.1 localhost $netns" > etc/hosts
echo "$netns" > etc/hostname
echo "hosts: files" > etc/nsswitch.conf
ssh-keygen -q -t ed25519 -N '' -f etc/ssh/ssh_host_ed25519_key
printf 'Port 22\nPort 2222\nPasswordAuthentication no\nSubsystem sftp internal-sftp\n' \
    > etc/ssh/sshd_config

inside='
    set -eu
    hostname "$(cat etc/hostname)"
    mount -t proc proc proc
    mount --bind -o ro proc/sys proc/sys
    pivot_root . old
    umount --lazy /old
    [ ! -d /sys/fs/cgroup/systemd ] || echo 1 > /sys/fs/cgroup/systemd/cgroup.procs
    exec env -i container=aoi-tests /usr/bin/unshare --cgroup /usr/bin/setpriv --bounding-set \
        -sys_module,-sys_time,-sys_boot,-sys_rawio,-mknod,-syslog,-audit_control,-audit_read $0'
nsenter "--net=/run/netns/$netns" unshare --mount --pid --ipc --uts --fork --kill-child \
    sh -c "$inside" "$program" < /dev/null >&2 &
keeper=$!
echo $keeper

trap '' INT TERM HUP
cat > /dev/null
kill -KILL $(cat /proc/$keeper/task/$keeper/children) || true
wait $keeper || true
if [ "$init" = systemd ]; then
    umount sys/fs/cgroup/systemd
    find "$group" -depth -type d -delete
    sleep 0.3  # the kernel drops a hierarchy at unmounting only if it has let go of its groups
fi
