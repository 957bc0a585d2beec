/* A queue of bytes that may run to megabytes. Unlike a buffer it never moves its content, and frees
 * memory as it is read. A zeroed queue is empty. Its user enforces the cap. */
#pragma once

#include "lb/base/span.h"

struct byte_queue {
    struct byte_queue_chunk *first, *last;
    uint32_t length;
};

int byte_queue_append(struct byte_queue *queue,
                      struct span bytes); /* 0, or -ENOMEM with a part appended */

/* Removes up to 128 KiB from the front. They stay readable until the next call of any of these.
 * Once it has given an empty span, the queue holds no memory. */
struct span byte_queue_take(struct byte_queue *queue);

void byte_queue_deinit(struct byte_queue *queue); /* leaves it empty and usable */
