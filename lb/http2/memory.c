/* nghttp2 allocates for every stream, frame and field. Those small pieces come from the thread's
 * blocks. Large ones live as long as their connection, so rounding them up would only waste. */
#include "lb/http2/memory.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "lb/base/block.h"
#include "lb/base/list.h"
#include "lb/base/span.h"

#define BLOCK_SIZE_MAX 2048
#define FRAME_BUFFER_SIZE_MIN 16384

/* nghttp2 does not say how much it frees. */
struct piece {
    size_t size; /* with this header */
    uint64_t room[];
};

/* Each session has a buffer for a whole frame. No body passes through it, so most of its pages are
 * never written, and need not stay resident from whatever had them before. */
static void *allocate_large(size_t size)
{
    char *start = malloc(size);

    if (start && size >= FRAME_BUFFER_SIZE_MIN) {
        size_t page = (size_t)sysconf(_SC_PAGESIZE), skipped = -(uintptr_t)start % page;

        if (size >= skipped + page)
            madvise(start + skipped, (size - skipped) / page * page, MADV_DONTNEED);
    }
    return start;
}

static void *allocate(size_t room, void *context)
{
    size_t size = sizeof(struct piece) + room;
    struct piece *piece = size <= BLOCK_SIZE_MAX ? block_alloc(size) : allocate_large(size);

    (void)context;
    if (!piece)
        return NULL;
    piece->size = size;
    return piece->room;
}

static void release(void *room, void *context)
{
    (void)context;
    if (!room)
        return;
    struct piece *piece = container_of(room, struct piece, room);
    if (piece->size <= BLOCK_SIZE_MAX)
        block_free(piece, piece->size);
    else
        free(piece);
}

static void *allocate_zeroed(size_t count, size_t size, void *context)
{
    size_t total;
    void *room = __builtin_mul_overflow(count, size, &total) ? NULL : allocate(total, context);

    return room ? memset(room, 0, total) : NULL;
}

static void *reallocate(void *old, size_t size, void *context)
{
    void *room = allocate(size, context);

    if (room && old) {
        size_t old_size = container_of(old, struct piece, room)->size - sizeof(struct piece);

        memcpy(room, old, old_size < size ? old_size : size);
        release(old, context);
    }
    return room;
}

nghttp2_mem http2_allocator(void)
{
    return (nghttp2_mem){
        .malloc = allocate,
        .free = release,
        .calloc = allocate_zeroed,
        .realloc = reallocate,
    };
}
