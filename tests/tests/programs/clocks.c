/* Preloaded into a program, this changes what its clocks say.
 *
 * WALL_AHEAD is a number of seconds to add to the wall clock. The file SUSPENDED holds the
 * nanoseconds for which the machine has slept, which the monotonic clock does not count. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long wall_ahead;
static const volatile int64_t *suspended;

__attribute__((constructor)) static void start(void) {
    const char *ahead = getenv("WALL_AHEAD"), *path = getenv("SUSPENDED");
    if (ahead) wall_ahead = atol(ahead);
    if (path) suspended = mmap(NULL, 8, PROT_READ, MAP_SHARED, open(path, O_RDONLY), 0);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += wall_ahead;
    if (clock == CLOCK_MONOTONIC && suspended) {
        int64_t nanoseconds = now->tv_sec * 1000000000LL + now->tv_nsec - *suspended;
        now->tv_sec = nanoseconds / 1000000000;
        now->tv_nsec = nanoseconds % 1000000000;
    }
    return result;
}
