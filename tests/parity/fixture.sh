# The files with which every case begins. A case runs in near/; far/ and other/ are two hosts' homes.
umask 022
for home in near far other; do
    mkdir -p $home/{dir/sub/deep,dir/empty,into,project/{src/build,build,logs,.git}}
    (
        cd $home
        for file in a.txt b.txt c.log .hidden 'two words' dir/{one,.dot,sub/two,sub/deep/three} into/kept \
            project/{README,main.o,notes.log,src/{main.c,main.o,util.c,build/x},build/out,logs/{1,keep}.log,.git/HEAD}; do
            echo "$home's $file" >"$file"
        done
        : >empty
        seq 50000 | sed "s/^/$home /" >large
        install -m 755 a.txt script
        install -m 600 a.txt secret
        install -m 444 a.txt read-only
        install -m 666 a.txt shared
        chmod 750 dir/sub
        ln -s a.txt link
        ln -s dir dir-link
    )
done
find near -exec touch -hd @978307200 {} +
find far -exec touch -hd @1012608000 {} +
find other -exec touch -hd @1080000000 {} +
