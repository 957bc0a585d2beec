/* The tables of the fields for serving TLS, and for reaching a server by it. */
#include "admin/config/tls_fields.h"

#include "admin/config/problems.h"
#include "admin/config/rules.h"
#include "admin/config/syntax.h"

static int tidy_server_name(char *text, struct problem *problem)
{
    if (!strpbrk(text, "{}"))
        return syntax_host_name.tidy(text, problem);
    if (strcmp(text, CONFIG_HOST_OF_REQUEST) != 0)
        return problem_bad_text(problem, text, "a host name, or " CONFIG_HOST_OF_REQUEST " alone");
    return 0;
}

static const struct config_syntax syntax_server_name = {.tidy = tidy_server_name};

#define ACME_NAMES_MAX 100

static int tidy_acme_name(char *text, struct problem *problem)
{
    size_t length = strlen(text);
    struct ip ip;

    if (length > 1 && text[length - 1] == '.')
        text[--length] = '\0';
    syntax_lower(text, length);
    if (strchr(text, '*'))
        return problem_bad_text(
            problem, text,
            "a single name: a wildcard needs a DNS challenge, so give its certificate as files");
    if (ip_parse(&ip, span_of(text)) || !is_host_name(span_of(text)) || strchr(text, '_') ||
        text[length - 1] == '.')
        return problem_bad_text(problem, text, "a domain name in ASCII, without a port");
    return 0;
}

static const struct config_syntax syntax_acme_name = {.tidy = tidy_acme_name};

static int check_acme_names(const json_t *names, struct problem *problem)
{
    for (size_t i = 1; i < json_array_size(names); i++)
        for (size_t j = 0; j < i; j++)
            if (json_equal(json_array_get(names, i), json_array_get(names, j)))
                return problem_set(problem, -EINVAL, "acme", "names %s twice",
                                   json_string_value(json_array_get(names, i)));
    return 0;
}

static int listener_certificate_finish(json_t *entry, struct problem *problem)
{
    bool has_certificate = value_is_on(entry, "certificate"), has_key = value_is_on(entry, "key");

    if (value_is_on(entry, "acme") && (has_certificate || has_key))
        return problem_set(
            problem, -EINVAL, "acme",
            "cannot go with \"certificate\" or \"key\"; give those an entry of their own");
    if (value_is_on(entry, "acme"))
        return check_acme_names(json_object_get(entry, "acme"), problem);
    if (!has_certificate || !has_key)
        return problem_set(problem, -EINVAL, has_certificate ? "key" : "certificate",
                           "is required%s",
                           has_certificate || has_key ? "" : ", unless there is \"acme\"");
    return 0;
}

int listener_check_clients(const json_t *listener, struct problem *problem)
{
    bool has_authorities = value_is_on(listener, "client_ca_file");

    if (has_authorities && !json_array_size(json_object_get(listener, "tls")))
        return problem_set(problem, -EINVAL, "client_ca_file",
                           "belongs on a listener with \"tls\"");
    /* The defaults of an exported config say "required" beside a CA file that is off. */
    if (value_is_on(listener, "client_certificate") && !json_object_get(listener, "client_ca_file"))
        return problem_set(problem, -EINVAL, "client_ca_file",
                           "is required along with \"client_certificate\"");
    return 0;
}

static void build_certificate(struct builder *builder, struct tls_certificate_files *out,
                              const json_t *entry)
{
    const json_t *names = json_object_get(entry, "acme");

    out->certificate = builder_text(builder, entry, "certificate");
    out->key = builder_text(builder, entry, "key");
    out->acme_names =
        builder_array(builder, names, sizeof(*out->acme_names), &out->acme_name_count);
    for (uint32_t i = 0; i < out->acme_name_count; i++)
        out->acme_names[i] = builder_copy(builder, json_string_value(json_array_get(names, i)));
}

struct certificate_list builder_certificates(struct builder *builder, const json_t *section)
{
    const json_t *list = json_object_get(section, "tls");
    struct certificate_list out = {
        .client_ca_file = builder_text(builder, section, "client_ca_file"),
        .is_client_optional = value_is(section, "client_certificate", "optional"),
    };

    out.files = builder_array(builder, list, sizeof(*out.files), &out.count);
    for (uint32_t i = 0; i < out.count; i++)
        build_certificate(builder, &out.files[i], json_array_get(list, i));
    return out;
}

const char *const config_client_certificate_choices[] = {"required", "optional", NULL};

/* clang-format off */

#define CERTIFICATE_FIELDS(traits)                                                                 \
    {"certificate", CONFIG_TEXT, (traits), .syntax = &syntax_file,                                 \
     .about = "A PEM file with the certificate, then its chain."},                                 \
    {"key", CONFIG_TEXT, (traits), .syntax = &syntax_file,                                         \
     .about = "A PEM file with its private key."}

static const struct config_field certificate_fields[] = {CERTIFICATE_FIELDS(CONFIG_REQUIRED)};
const struct config_section config_certificate_section = {CONFIG_FIELDS(certificate_fields)};

static const struct config_field listener_certificate_fields[] = {
    CERTIFICATE_FIELDS(0),
    {"acme", CONFIG_TEXT, CONFIG_OPTIONAL | CONFIG_LIST,
     .syntax = &syntax_acme_name, .min_items = 1, .max_items = ACME_NAMES_MAX,
     .about = "Instead of the files, the names to obtain one certificate for."},
};
const struct config_section config_listener_certificate_section = {
    CONFIG_FIELDS(listener_certificate_fields), .finish = listener_certificate_finish};

#define CLIENT_TLS_FIELDS(name_syntax, about_name)                                                 \
    {"ca_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,                              \
     .about = "A PEM file with the authorities to trust instead of the system's."},                \
    {"server_name", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &(name_syntax),                        \
     .about = (about_name)},                                                                       \
    {"certificate", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,                          \
     .about = "A PEM file with a client certificate to present."},                                 \
    {"key", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,                                  \
     .about = "A PEM file with that certificate's private key."},                                  \
    {"verify", CONFIG_BOOLEAN, .fallback = "true",                                                 \
     .about = "Check the server's certificate: its chain, its dates and its name."}

static const struct config_field client_tls_fields[] = {
    CLIENT_TLS_FIELDS(syntax_host_name,
                      "The name to ask for and verify instead of the address's host."),
};
const struct config_section config_client_tls_section = {
    CONFIG_FIELDS(client_tls_fields), .finish = client_tls_finish};

static const struct config_field pool_tls_fields[] = {
    CLIENT_TLS_FIELDS(syntax_server_name,
                      "The name to ask for and verify instead of the address's host. {host} "
                      "stands for each request's host."),
};
const struct config_section config_pool_tls_section = {
    CONFIG_FIELDS(pool_tls_fields), .finish = client_tls_finish};

/* clang-format on */
