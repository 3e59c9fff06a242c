package held

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/units"
)

// backing is the memory behind a region.
type backing struct {
	region []byte   // nil if it is the caller's
	file   *os.File // nil if it is anonymous
	path   string
}

// Map returns a pool of anonymous memory, which costs nothing until it is used.
func Map(size units.Bytes, flows int) (*Pool, error) {
	l, buffers := layoutFor(size, flows)
	region, err := unix.Mmap(-1, 0, int(l.size()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("map %v for held bytes: %w", size, err)
	}
	l.putHeader(region, "")
	return newPool(l, buffers, backing{region: region}), nil
}

// Create returns a pool in a new, sparse file that only its owner can read. The
// file takes the place of any at path when Publish is called, so that what the
// old one holds is never without a home. boot names the kernel's present boot.
func Create(path string, size units.Bytes, flows int, boot string) (*Pool, error) {
	l, buffers := layoutFor(size, flows)
	draft := draftOf(path)
	if err := os.Remove(draft); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	file, err := os.OpenFile(draft, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	header := make([]byte, headerLen)
	l.putHeader(header, boot)
	b := backing{file: file, path: path}
	if _, err = file.Write(header); err == nil {
		err = file.Truncate(int64(l.size()))
	}
	if err == nil {
		b.region, err = unix.Mmap(int(file.Fd()), 0, int(l.size()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close(), os.Remove(draft))
	}
	return newPool(l, buffers, b), nil
}

func draftOf(path string) string { return path + ".new" }

// Publish moves the file of a pool from Create to its path.
func (b *backing) Publish() error { return os.Rename(draftOf(b.path), b.path) }

// Durable reports whether the pool outlasts the process.
func (b *backing) Durable() bool { return b.file != nil }

// Close unmaps the pool, whose streams must not be used again. A published file stays.
func (b *backing) Close() error {
	if b.region == nil {
		return nil
	}
	err := unix.Munmap(b.region)
	if b.file != nil {
		_ = os.Remove(draftOf(b.path)) // it is there only if it was never published
		err = errors.Join(err, b.file.Close())
	}
	return err
}

// Image returns what a later process would find in an anonymous pool, if that
// were a file. damage, unless nil, may first change a copy of the region.
func (b *backing) Image(damage func(region []byte)) (*Image, error) {
	region := b.region
	if damage != nil {
		region = bytes.Clone(region)
		damage(region)
	}
	return Read(bytes.NewReader(region), "")
}

// provide makes sure that part of the region can be touched. A hole in a file on
// a full file system would answer with SIGBUS.
func (b *backing) provide(from, to units.Bytes) bool {
	if b.file == nil {
		return true
	}
	// The kernel faults in whole pages of its own size.
	unit := units.Bytes(os.Getpagesize())
	from, to = from/unit*unit, min((to+unit-1)/unit*unit, units.Bytes(len(b.region)))
	err := unix.Fallocate(int(b.file.Fd()), 0, int64(from), int64(to-from))
	if errors.Is(err, unix.EOPNOTSUPP) {
		same := make([]byte, to-from)
		if _, err = b.file.ReadAt(same, int64(from)); err == nil {
			_, err = b.file.WriteAt(same, int64(from))
		}
	}
	return err == nil
}

// hasRoom reports whether the file system has n bytes free, as far as it tells.
func (b *backing) hasRoom(n units.Bytes) bool {
	var st unix.Statfs_t
	if b.file == nil || unix.Fstatfs(int(b.file.Fd()), &st) != nil || st.Blocks == 0 {
		return true
	}
	return units.Bytes(st.Bavail)*units.Bytes(st.Bsize) >= n
}

// discard frees the memory behind part of the region. If it cannot, the memory
// merely stays in use.
func (b *backing) discard(from, to units.Bytes) {
	unit := units.Bytes(os.Getpagesize())
	if from, to = (from+unit-1)/unit*unit, to/unit*unit; from >= to || b.region == nil {
		return
	}
	if b.file == nil {
		_ = unix.Madvise(b.region[from:to], unix.MADV_DONTNEED)
		return
	}
	_ = unix.Fallocate(int(b.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(from), int64(to-from))
}

// Boot names the kernel's present boot. If that cannot be read, every boot looks the same.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}

// ReadFile is Read for a file of the present boot. One that does not exist has no flows.
func ReadFile(path string) (*Image, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &Image{}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read the held bytes: %w: run pepd as the file's owner, or remove it and lose them", err)
	}
	defer file.Close()
	image, err := Read(file, Boot())
	if err != nil {
		return nil, fmt.Errorf("%s: %w: run that release until it stops cleanly, or remove the file and lose its bytes", path, err)
	}
	return image, nil
}
