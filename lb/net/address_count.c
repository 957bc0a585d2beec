/* A chained hash table. Its hash has a random seed, so that clients cannot pick addresses
 * that share a chain. */
#include "lb/net/address_count.h"

#include <pthread.h>
#include <stdlib.h>

#include "lb/base/seed.h"
#include "lb/placement/scramble.h"

#define CHAIN_COUNT 65536
#define LOCK_COUNT 64

struct address_count {
    struct address_count *next;
    uint32_t chain, connections;
    enum address_count_kind kind;
    struct ip ip;
};

static struct address_count *chains[CHAIN_COUNT];
static pthread_mutex_t locks[LOCK_COUNT];
static uint64_t seed;

static void set_up(void)
{
    seed = seed_new();
    for (unsigned i = 0; i < LOCK_COUNT; i++)
        pthread_mutex_init(&locks[i], NULL);
}

static uint32_t chain_of(const struct ip *ip)
{
    uint64_t halves[2];

    memcpy(halves, ip->bytes, sizeof(halves));
    return scramble(scramble(halves[0] ^ seed) ^ halves[1]) % CHAIN_COUNT;
}

struct address_count *address_count_add(const struct ip *ip, enum address_count_kind kind,
                                        uint32_t limit)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, set_up);
    uint32_t chain = chain_of(ip);

    pthread_mutex_lock(&locks[chain % LOCK_COUNT]);
    struct address_count *count = chains[chain];
    while (count && (count->kind != kind || memcmp(&count->ip, ip, sizeof(*ip)) != 0))
        count = count->next;
    if (!count && (count = malloc(sizeof(*count)))) {
        *count = (struct address_count){chains[chain], chain, 1, kind, *ip};
        chains[chain] = count;
    } else if (count && count->connections < limit) {
        count->connections++;
    } else {
        count = NULL;
    }
    pthread_mutex_unlock(&locks[chain % LOCK_COUNT]);
    return count;
}

void address_count_remove(struct address_count *count)
{
    pthread_mutex_t *lock = &locks[count->chain % LOCK_COUNT];

    pthread_mutex_lock(lock);
    if (--count->connections == 0) {
        struct address_count **link = &chains[count->chain];

        while (*link != count)
            link = &(*link)->next;
        *link = count->next;
        free(count);
    }
    pthread_mutex_unlock(lock);
}
