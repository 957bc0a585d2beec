/* Joins the reader and the writer to a transport. */
#include "lb/http1/connection.h"

#include <errno.h>

#include "lb/http1/writer.h"

#define SPLICE_BYTES_MIN 32768 /* less is cheaper to copy */

void http1_connection_reset(struct http1_connection *connection)
{
    connection->reader.head_size_max = connection->io->limits.head_size;
    connection->reader.field_count_max = connection->io->limits.header_count;
    connection->sending = SENDING_HEAD;
}

enum channel_result http1_fail_parse(struct http1_connection *connection)
{
    enum fault fault = connection->reader.fault;

    if (connection->is_upstream && fault != FAULT_OVERLOADED) {
        fault = FAULT_BAD_RESPONSE;
        connection->channel.fault =
            FAULT_NONE; /* this says more than a reset that came behind it */
    }
    return channel_fail(&connection->channel, fault, connection->reader.detail);
}

enum channel_result http1_fail_closed(struct http1_connection *connection)
{
    if (connection->transport->error == ENOMEM)
        return channel_fail(&connection->channel, FAULT_OVERLOADED, "out of memory");
    if (connection->is_upstream)
        return channel_fail(&connection->channel, FAULT_UPSTREAM_CLOSED,
                            transport_failure(connection->transport));
    if (connection->transport->error)
        return channel_fail(&connection->channel, FAULT_CLIENT_GONE, NULL);
    return channel_fail(&connection->channel, FAULT_BAD_REQUEST, "it stops short of its end");
}

void http1_wake_exchange(struct http1_connection *connection)
{
    if (connection->transport && connection->transport->error)
        http1_fail_closed(connection);
    task_schedule(&connection->io->loop, connection->channel.owner);
}

void http1_become_tunnel(struct http1_connection *connection)
{
    connection->reader.state = READER_UNTIL_CLOSE;
    connection->sending = SENDING_TUNNEL;
    connection->is_last = connection->is_tunnel = true;
}

bool http1_is_reusable(const struct http1_connection *connection)
{
    return !connection->is_last && connection->channel.fault == FAULT_NONE &&
           connection->sending == SENDING_DONE && connection->reader.state == READER_DONE &&
           !connection->transport->error;
}

/* RFC 9112, 9.8. What runs in a tunnel has its own framing, and many of its ends send a bare FIN.
 */
static enum channel_result end_at_close(struct http1_connection *connection)
{
    if (!connection->is_tunnel && transport_lacks_close_notify(connection->transport))
        return channel_fail(&connection->channel, FAULT_UPSTREAM_CLOSED, "without a close_notify");
    return CHANNEL_END;
}

enum channel_result http1_receive_body(struct channel *channel, struct span *data,
                                       struct head **trailers)
{
    struct http1_connection *connection = http1_connection_of(channel);
    enum transport_result filled;

    do {
        struct span input = transport_input(connection->transport);
        enum parse_result result = http1_read_body(&connection->reader, &input, data, trailers);

        http1_consume(connection, input);
        if (result == PARSE_FAILED)
            return http1_fail_parse(connection);
        if (result != PARSE_MORE)
            return result == PARSE_READY ? CHANNEL_READY : CHANNEL_END;
    } while ((filled = transport_fill(connection->transport)) == TRANSPORT_READY);

    if (filled == TRANSPORT_WAIT)
        return CHANNEL_WAIT;
    if (filled == TRANSPORT_END && connection->reader.state == READER_UNTIL_CLOSE)
        return end_at_close(connection);
    return http1_fail_closed(connection);
}

size_t http1_pass_body(struct channel *from, struct channel *to)
{
    struct http1_reader *reader = &http1_connection_of(from)->reader;

    if (reader->state != READER_SIZED || reader->left < SPLICE_BYTES_MIN)
        return 0;
    size_t count = transport_splice(http1_connection_of(from)->transport,
                                    http1_connection_of(to)->transport, reader->left);
    reader->left -= count;
    if (reader->left == 0)
        reader->state = READER_DONE;
    return count;
}

void http1_send_body(struct channel *channel, struct span data)
{
    struct http1_connection *connection = http1_connection_of(channel);

    if (connection->sending == SENDING_CHUNKS)
        http1_write_chunk(connection->transport, data);
    else
        transport_write(connection->transport, data);
    transport_hurry(connection->transport);
}

void http1_send_end(struct channel *channel, const struct head *trailers)
{
    struct http1_connection *connection = http1_connection_of(channel);

    if (connection->sending == SENDING_CHUNKS)
        http1_write_last_chunk(connection->transport, trailers);
    else if (connection->sending != SENDING_SIZED)
        transport_shut(connection->transport);
    connection->sending = SENDING_DONE;
}

bool http1_is_full(struct channel *channel)
{
    return transport_is_full(http1_connection_of(channel)->transport);
}

uint64_t http1_delivered(const struct channel *channel)
{
    return transport_delivered(
        container_of(channel, const struct http1_connection, channel)->transport);
}
