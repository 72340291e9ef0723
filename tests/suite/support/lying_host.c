/* Preloaded into the command, this makes the host misreport as file shares and FUSE filesystems
 * have. Each lie is switched on by a variable of the environment.
 *
 *   LIE_HOLES_FROM=N   SEEK_DATA and SEEK_HOLE report a hole from byte N to the end of every file
 *   LIE_NO_EXTENTS     no file has a list of extents
 *   LIE_BLOCKS=N       every file has this block count
 *   LIE_ONE_INODE      every file has the same inode number
 *   LIE_ONE_CTIME      every file has the same change time
 *   LIE_XATTR=NAME     every file lists this extended attribute, and no other
 *   LIE_ERRNO=N        reading an extended attribute fails with N; without it, the value is empty
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int fail(int code) {
    errno = code;
    return -1;
}

off64_t lseek64(int fd, off64_t offset, int whence) {
    off64_t found = REAL(lseek64)(fd, offset, whence);
    const char *lie = getenv("LIE_HOLES_FROM");
    if (!lie || (whence != SEEK_DATA && whence != SEEK_HOLE) || found < atoll(lie))
        return found;
    return whence == SEEK_DATA ? fail(ENXIO) : offset > atoll(lie) ? offset : atoll(lie);
}

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    if (request == FS_IOC_FIEMAP && getenv("LIE_NO_EXTENTS"))
        return fail(EOPNOTSUPP);
    return REAL(ioctl)(fd, request, argument);
}

static int falsify(int result, struct stat64 *status) {
    if (getenv("LIE_BLOCKS"))
        status->st_blocks = atoll(getenv("LIE_BLOCKS"));
    if (getenv("LIE_ONE_INODE"))
        status->st_ino = 7;
    if (getenv("LIE_ONE_CTIME"))
        status->st_ctim = (struct timespec){0};
    return result;
}

int fstat64(int fd, struct stat64 *status) {
    return falsify(REAL(fstat64)(fd, status), status);
}

int fstatat64(int dir, const char *name, struct stat64 *status, int flags) {
    return falsify(REAL(fstatat64)(dir, name, status, flags), status);
}

ssize_t llistxattr(const char *path, char *names, size_t room) {
    const char *name = getenv("LIE_XATTR");
    if (!name)
        return REAL(llistxattr)(path, names, room);
    return strlen(name) < room ? stpcpy(names, name) - names + 1 : fail(ERANGE);
}

ssize_t lgetxattr(const char *path, const char *name, void *value, size_t room) {
    if (!getenv("LIE_XATTR"))
        return REAL(lgetxattr)(path, name, value, room);
    return getenv("LIE_ERRNO") ? fail(atoi(getenv("LIE_ERRNO"))) : 0;
}
