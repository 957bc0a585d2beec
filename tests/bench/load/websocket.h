/* What the benchmark's WebSocket client and server agree on: one key, and one size of message. */
#pragma once

#define WEBSOCKET_KEY "dGhlIHNhbXBsZSBub25jZQ==" /* the example of RFC 6455, 1.3 */
#define WEBSOCKET_ACCEPT "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="

enum {
    MESSAGE_BYTES = 100,
    CLIENT_FRAME_BYTES = 6 + MESSAGE_BYTES,
    SERVER_FRAME_BYTES = 2 + MESSAGE_BYTES,
    FINAL_BINARY_FRAME = 0x82,
    MASKED = 0x80,
};
