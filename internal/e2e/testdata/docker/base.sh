# Makes the image `base` from this machine's own programs: a shell, curl and setcap.
mkdir -p root/bin root/tmp root/etc
chmod 1777 root/tmp
echo 'root:x:0:0::/:/bin/sh' >root/etc/passwd
for program in /bin/busybox /usr/bin/curl /sbin/setcap /sbin/getcap; do
	cp "$program" root/bin/
	ldd "$program" | grep -o '/[^ ]*' | xargs cp --parents -t root
done
for name in $(busybox --list); do [ -e "root/bin/$name" ] || ln -s busybox "root/bin/$name"; done
tar -C root --owner 0 --group 0 -c . | docker import - base
