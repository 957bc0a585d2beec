/* Base64 is OpenSSL's. */
#include "admin/etcd/codec.h"

#include <inttypes.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

json_t *etcd_encode(struct span bytes)
{
    unsigned char *encoded = malloc((bytes.len + 2) / 3 * 4 + 1);
    json_t *result = NULL;

    if (encoded) {
        EVP_EncodeBlock(encoded, (const unsigned char *)bytes.ptr, (int)bytes.len);
        result = json_string_nocheck((char *)encoded);
    }
    free(encoded);
    return result;
}

/* Takes `text`, which may be NULL. */
static json_t *encode(char *text)
{
    json_t *result = text ? etcd_encode(span_of(text)) : NULL;

    free(text);
    return result;
}

static char *join(const char *prefix, const char *name)
{
    char *key;

    return asprintf(&key, "%s%s", prefix, name) < 0 ? NULL : key;
}

json_t *etcd_key(const char *prefix, const char *name)
{
    return encode(join(prefix, name));
}

json_t *etcd_folder_end(const char *prefix, const char *folder)
{
    char *key = join(prefix, folder);

    if (key)
        key[strlen(key) - 1]++;
    return encode(key);
}

json_t *etcd_value(const json_t *value)
{
    return encode(json_dumps(value, JSON_COMPACT));
}

json_t *etcd_decode(const json_t *encoded)
{
    const char *digits = json_string_value(encoded);
    size_t length = json_string_length(encoded);
    unsigned char *bytes = malloc(length + 1);

    if (!bytes)
        return NULL;
    int size = length ? EVP_DecodeBlock(bytes, (const unsigned char *)digits, (int)length) : 0;
    while (size > 0 && digits[--length] == '=') /* OpenSSL counts the padding */
        size--;

    json_t *decoded = json_stringn_nocheck((char *)bytes, size > 0 ? (size_t)size : 0);
    free(bytes);
    return decoded;
}

json_t *etcd_read_text(const json_t *encoded)
{
    json_auto_t *text = etcd_decode(encoded);
    size_t length = json_string_length(text);

    return length && strlen(json_string_value(text)) == length ? json_incref(text) : NULL;
}

json_t *etcd_read_value(const json_t *pair)
{
    json_auto_t *text = etcd_read_text(json_object_get(pair, "value"));

    return text ? json_loads(json_string_value(text), JSON_REJECT_DUPLICATES, NULL) : NULL;
}

json_t *etcd_number(int64_t number)
{
    return json_sprintf("%" PRId64, number);
}

int64_t etcd_read_number(const json_t *object, const char *field)
{
    const char *text = json_string_value(json_object_get(object, field));

    return text ? strtoll(text, NULL, 10) : 0;
}

int64_t etcd_revision(const json_t *reply)
{
    return etcd_read_number(json_object_get(reply, "header"), "revision");
}

json_t *etcd_range_reply(const json_t *transaction_reply, size_t index)
{
    const json_t *responses = json_object_get(transaction_reply, "responses");

    return json_object_get(json_array_get(responses, index), "response_range");
}

json_t *etcd_first_pair(const json_t *range_reply)
{
    return json_array_get(json_object_get(range_reply, "kvs"), 0);
}
