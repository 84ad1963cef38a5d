# Looks up its arguments with musl's resolver, as Alpine's programs do.
system=$(basename /usr/lib/*-linux-musl)
tcc -nostdinc -nostdlib -I "/usr/include/$system" -o resolve "/usr/lib/$system/crt1.o" /clients/resolve.c "/lib/$system/libc.so"
"/lib/$system/libc.so" ./resolve "$@"
