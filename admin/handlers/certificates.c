/* GET /v1/certificates. One that is served in several places is listed once. */
#include <arpa/inet.h>
#include <openssl/x509v3.h>
#include <time.h>

#include "admin/acme/status.h"
#include "admin/acme/times.h"
#include "admin/base/json.h"
#include "admin/handlers/handlers.h"
#include "lb/tls/served.h"

static json_t *time_json(int64_t seconds)
{
    char text[TIME_TEXT_MAX];

    return seconds ? json_string(time_format(seconds * 1000, text)) : json_null();
}

static json_t *text_json(const char *text)
{
    return text && *text ? key_json(span_of(text)) : json_null();
}

static json_t *string_json(const ASN1_STRING *string)
{
    return key_json((struct span){(const char *)ASN1_STRING_get0_data(string),
                                  (size_t)ASN1_STRING_length(string)});
}

static json_t *name_json(const X509_NAME *name)
{
    BIO *text = BIO_new(BIO_s_mem());
    json_t *out = NULL;
    char *bytes = NULL;

    if (text && X509_NAME_print_ex(text, name, 0, XN_FLAG_RFC2253 & ~ASN1_STRFLGS_ESC_MSB) >= 0) {
        size_t length = (size_t)BIO_get_mem_data(text, &bytes);

        out = key_json(length ? (struct span){bytes, length} : SPAN(""));
    }
    BIO_free(text);
    return out;
}

static json_t *serial_json(const X509 *x509)
{
    BIGNUM *number = ASN1_INTEGER_to_BN(X509_get0_serialNumber(x509), NULL);
    char *text = number ? BN_bn2hex(number) : NULL;
    json_t *out = text ? json_string(text) : NULL;

    OPENSSL_free(text);
    BN_free(number);
    return out;
}

static void add_address(json_t **list, const ASN1_OCTET_STRING *address)
{
    int length = ASN1_STRING_length(address);
    char text[INET6_ADDRSTRLEN];

    if ((length == 4 || length == 16) &&
        inet_ntop(length == 4 ? AF_INET : AF_INET6, ASN1_STRING_get0_data(address), text,
                  sizeof(text)))
        json_list_add(list, json_string(text));
}

/* Its DNS names and addresses, or else its common name. */
static json_t *certified_names(const X509 *x509)
{
    GENERAL_NAMES *names = X509_get_ext_d2i(x509, NID_subject_alt_name, NULL, NULL);
    const X509_NAME *subject = X509_get_subject_name(x509);
    int common = X509_NAME_get_index_by_NID(subject, NID_commonName, -1);
    json_t *list = json_array();

    for (int i = 0; i < sk_GENERAL_NAME_num(names); i++) {
        const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);

        if (name->type == GEN_DNS)
            json_list_add(&list, string_json(name->d.dNSName));
        else if (name->type == GEN_IPADD)
            add_address(&list, name->d.iPAddress);
    }
    GENERAL_NAMES_free(names);
    if (json_array_size(list) == 0 && common >= 0)
        json_list_add(&list,
                      string_json(X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, common))));
    return list;
}

static json_t *names_json(const struct tls_served *served)
{
    if (served->source->certificate)
        return certified_names(served->x509);

    json_t *list = json_array();
    for (uint32_t i = 0; i < served->source->acme_name_count; i++)
        json_list_add(&list, json_string(served->source->acme_names[i]));
    return list;
}

static const char *state_by_dates(const struct tls_served *served)
{
    if (!served->x509)
        return "pending";
    if (served->not_after <= time(NULL))
        return "expired";
    return served->not_before > time(NULL) ? "not_yet_valid" : "valid";
}

static json_t *served_json(const struct tls_served *served)
{
    const struct tls_certificate_files *source = served->source;
    const X509 *x509 = served->x509;

    /* clang-format off */
    return json_pack("{so ss so so so so so so ss so so}",
        "names", names_json(served),
        "source", source->certificate ? "file" : "acme",
        "file", text_json(source->certificate),
        "subject", x509 ? name_json(X509_get_subject_name(x509)) : json_null(),
        "issuer", x509 ? name_json(X509_get_issuer_name(x509)) : json_null(),
        "serial", x509 ? serial_json(x509) : json_null(),
        "not_before", time_json(served->not_before),
        "expiry", time_json(served->not_after),
        "state", state_by_dates(served),
        "last_error", text_json(served->refusal.message),
        "next_attempt", time_json(0));
    /* clang-format on */
}

struct listing {
    json_t *entries; /* by their text without `used_by`; NULL when memory is out */
};

/* Takes `entry` and `user`. */
static void add_entry(struct listing *listing, json_t *entry, json_t *user)
{
    char *text = entry ? json_dumps(entry, JSON_COMPACT) : NULL;

    if (text && !json_object_get(listing->entries, text) &&
        json_object_set_new(entry, "used_by", json_array()) == 0)
        json_object_set(listing->entries, text, entry);

    json_t *listed = text ? json_object_get(listing->entries, text) : NULL;
    if (json_array_append_new(json_object_get(listed, "used_by"), user) < 0) {
        json_decref(listing->entries);
        listing->entries = NULL;
    }
    free(text);
    json_decref(entry);
}

static void add_context(struct listing *listing, const struct tls_context *context,
                        const char *kind, const char *name)
{
    for (size_t i = 0; i < tls_certificate_count(context); i++) {
        struct tls_served served;

        tls_served_get(&served, context, i);
        add_entry(listing, served_json(&served), json_sprintf("%s%s", kind, name));
        X509_free(served.x509);
    }
}

/* Returns `entry`. */
static json_t *add_acme_status(json_t *entry, const struct acme *acme)
{
    struct acme_status status;

    if (json_is_null(json_object_get(entry, "file")) &&
        acme_status_of(acme, json_object_get(entry, "names"), &status))
        json_object_update_new(entry, json_pack("{ss ss? so}", "state", status.state, "last_error",
                                                status.last_error, "next_attempt",
                                                time_json(status.next_attempt)));
    return entry;
}

static void show_certificates(struct api_request *request)
{
    const struct snapshot *snapshot = control_snapshot(api_control(request));
    const struct listener_settings *listeners = snapshot->settings->listeners;
    struct listing listing = {json_object()};
    const char *text;
    json_t *entry;

    for (uint32_t i = 0; i < snapshot->settings->listener_count; i++)
        add_context(&listing, listeners[i].tls_context, "listener ",
                    listeners[i].name ? listeners[i].name : listeners[i].address);
    for (uint32_t i = 0; i < snapshot->pool_count; i++)
        add_context(&listing, snapshot->pools[i]->settings->tls_context, "pool ",
                    snapshot->pools[i]->settings->name);
    add_context(&listing, api_tls_context(request), "admin", "");

    json_t *list = listing.entries ? json_array() : NULL;
    json_object_foreach (listing.entries, text, entry)
        json_list_add(&list, json_incref(add_acme_status(entry, api_context(request))));
    json_decref(listing.entries);
    api_reply_json(request, 200, json_pack("{so}", "certificates", list));
}

const struct api_route certificate_routes[] = {
    {"GET", "/v1/certificates", show_certificates, 0},
    {0},
};
