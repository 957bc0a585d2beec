/* Random bits for ids, jitter and the seeds of hashes; not for secrets. For any thread. */
#pragma once

#include <stdint.h>
#include <sys/random.h>
#include <unistd.h>
#include <uv.h>

/* Never blocks: early in a boot, when the kernel has no randomness yet, it makes do. */
static inline uint64_t seed_new(void)
{
    uint64_t bits;

    if (getrandom(&bits, sizeof(bits), GRND_NONBLOCK) == sizeof(bits))
        return bits;
    return uv_hrtime() ^ (uint64_t)gettid() << 42;
}
