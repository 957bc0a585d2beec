/* A list of blocks, whose sizes grow with the queue. */
#include "lb/http2/byte_queue.h"

#include <errno.h>
#include <sys/param.h>

#include "lb/base/block.h"

#define CHUNK_SIZE_MAX 131072
#define PIECES_PER_CHUNK 8 /* more frames usually follow, and each chunk costs a send */

struct byte_queue_chunk {
    struct byte_queue_chunk *next;
    uint32_t capacity, length; /* the first chunk's length is 0 once it has been taken */
    char *bytes;               /* a block of its own, so that whole frames fill it exactly */
};

static struct byte_queue_chunk *add_chunk(struct byte_queue *queue, size_t count)
{
    size_t size = block_round_up(MIN(MAX(count * PIECES_PER_CHUNK, queue->length), CHUNK_SIZE_MAX));
    struct byte_queue_chunk *chunk = block_alloc(sizeof(*chunk));
    char *bytes = chunk ? block_alloc(size) : NULL;

    if (!bytes) {
        block_free(chunk, sizeof(*chunk));
        return NULL;
    }
    *chunk = (struct byte_queue_chunk){.capacity = (uint32_t)size, .bytes = bytes};
    *(queue->last ? &queue->last->next : &queue->first) = chunk;
    queue->last = chunk;
    return chunk;
}

static void drop_first(struct byte_queue *queue)
{
    struct byte_queue_chunk *chunk = queue->first;

    queue->first = chunk->next;
    if (!queue->first)
        queue->last = NULL;
    block_free(chunk->bytes, chunk->capacity);
    block_free(chunk, sizeof(*chunk));
}

int byte_queue_append(struct byte_queue *queue, struct span bytes)
{
    while (bytes.len) {
        struct byte_queue_chunk *chunk = queue->last;

        if (!chunk || chunk->length == chunk->capacity)
            chunk = add_chunk(queue, bytes.len);
        if (!chunk)
            return -ENOMEM;
        uint32_t count = (uint32_t)MIN(bytes.len, chunk->capacity - chunk->length);
        memcpy(chunk->bytes + chunk->length, bytes.ptr, count);
        chunk->length += count;
        queue->length += count;
        bytes = span_after(bytes, count);
    }
    return 0;
}

struct span byte_queue_take(struct byte_queue *queue)
{
    if (queue->first && queue->first->length == 0)
        drop_first(queue);
    if (!queue->first)
        return SPAN("");

    struct span bytes = {queue->first->bytes, queue->first->length};
    queue->length -= queue->first->length;
    queue->first->length = 0;
    return bytes;
}

void byte_queue_deinit(struct byte_queue *queue)
{
    while (queue->first)
        drop_first(queue);
    queue->length = 0;
}
