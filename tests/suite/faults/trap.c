/* Preloaded into instep, this counts the calls that change a file or send to a server, and springs a
 * fault just before the one numbered TRAP_STEP. See trap.rs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static const char *fault = "";
static long target, steps;
static int report = -1;

static int is(const char *name) { return strcmp(fault, name) == 0; }

__attribute__((constructor)) static void arm(int count, char **arguments) {
    if (strcmp(program_invocation_short_name, "instep") != 0) return;
    fault = getenv("TRAP_FAULT");
    if (count > 1 && strcmp(arguments[1], "--clear-up") == 0) {
        if (is("PowerCut")) _exit(0);
        return;
    }
    target = atol(getenv("TRAP_STEP"));
    report = open(getenv("TRAP_REPORT"), O_WRONLY | O_APPEND | O_CLOEXEC);
}

__attribute__((destructor)) static void tell(void) {
    if (report >= 0) dprintf(report, "steps %ld\n", steps);
}

/* Returns whether the call has to fail for lack of room. */
static int step(int takes_room) {
    if (report < 0) return 0;
    long now = __atomic_add_fetch(&steps, 1, __ATOMIC_SEQ_CST);
    if (now == target) {
        dprintf(report, "sprung %ld\n", now);
        if (is("Kill") || is("PowerCut")) kill(0, SIGKILL);
        if (is("CtrlC")) kill(0, SIGINT);
        if (is("Pause")) raise(SIGSTOP);
    }
    if (!takes_room || !is("FullDisk") || now < target) return 0;
    errno = ENOSPC;
    return 1;
}

/* Pipes, and the sockets through which a process wakes itself, do not count. */
static int put(int file, const void *bytes, size_t length) {
    struct stat about;
    if (report < 0 || fstat(file, &about) != 0) return 0;
    if (S_ISREG(about.st_mode)) return step(1);
    if (!S_ISSOCK(about.st_mode) || length < 2) return 0;
    step(0);
    const char *created = memmem(bytes, length, "CREATE DATABASE _instep_scratch_", 32);
    const char *quoted = memmem(bytes, length, "CREATE DATABASE \"_instep_scratch_", 33);
    if (created || quoted) dprintf(report, "scratch %.32s\n", created ? created + 16 : quoted + 17);
    return 0;
}

#define TRAP(type, name, parameters, arguments, fails) \
    type name parameters { return (fails) ? -1 : ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments; }

TRAP(ssize_t, write, (int f, const void *b, size_t n), (f, b, n), put(f, b, n))
TRAP(ssize_t, send, (int f, const void *b, size_t n, int o), (f, b, n, o), put(f, b, n))
TRAP(ssize_t, pwrite64, (int f, const void *b, size_t n, off64_t at), (f, b, n, at), put(f, b, n))
TRAP(ssize_t, writev, (int f, const struct iovec *v, int n), (f, v, n), n > 0 && put(f, v->iov_base, v->iov_len))
TRAP(int, ftruncate64, (int f, off64_t n), (f, n), step(0))
TRAP(int, fsync, (int f), (f), step(0))
TRAP(int, rename, (const char *from, const char *to), (from, to), step(0))
TRAP(int, unlink, (const char *path), (path), step(0))
TRAP(int, rmdir, (const char *path), (path), step(0))
