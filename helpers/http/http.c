/* http.c: POST requests through libcurl. See src/cluster/http.h. */
#include "cluster/http.h"

#include <curl/curl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define LONGEST_REPLY (64 * MIB)

struct http_client {
    CURLM *multi;
    CURL *easy;
    struct curl_slist *headers;
    struct http_reply reply;
    char failure[CURL_ERROR_SIZE];
};

static size_t receive(char *bytes, size_t unit, size_t count, void *context)
{
    struct http_reply *reply = context;
    char *body = reply->length + count < LONGEST_REPLY
                     ? realloc(reply->body, reply->length + count + 1)
                     : NULL;

    if (!body)
        return 0;
    *(char *)mempcpy(body + reply->length, bytes, count) = '\0';
    reply->body = body;
    reply->length += count;
    return count;
}

static curl_socket_t open_socket(void *unused, curlsocktype purpose, struct curl_sockaddr *address)
{
    return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
}

static void use_file(CURL *easy, CURLoption option, const char *folder, const char *name,
                     bool is_required)
{
    char *path = must_format("%s/%s", folder, name);

    if (is_required || access(path, F_OK) == 0)
        curl_easy_setopt(easy, option, path);
    free(path);
}

static struct http_client *create(const char *tls_dir)
{
    struct http_client *client = must_calloc(1, sizeof(*client));
    CURL *easy = client->easy = curl_easy_init();

    client->multi = curl_multi_init();
    /* A member that has no leader then refuses at once, and ends its watches. */
    client->headers = curl_slist_append(NULL, "Grpc-Metadata-Hasleader: true");
    curl_slist_append(client->headers, "Expect:");
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, client->headers);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, open_socket);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, receive);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, &client->reply);
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, client->failure);
    if (tls_dir) {
        curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
        use_file(easy, CURLOPT_CAINFO, tls_dir, "ca-cert.pem", true);
        use_file(easy, CURLOPT_SSLCERT, tls_dir, "client-cert.pem", false);
        use_file(easy, CURLOPT_SSLKEY, tls_dir, "client-key.pem", false);
    }
    return client;
}

static void destroy(struct http_client *client)
{
    curl_multi_remove_handle(client->multi, client->easy);
    curl_easy_cleanup(client->easy);
    curl_multi_cleanup(client->multi);
    curl_slist_free_all(client->headers);
    free(client->reply.body);
    free(client);
}

static struct http_reply *post(struct http_client *client, const char *url, const char *body)
{
    curl_multi_remove_handle(client->multi, client->easy);
    free(client->reply.body);
    client->reply = (struct http_reply){must_strdup("")};
    *client->failure = '\0';
    curl_easy_setopt(client->easy, CURLOPT_URL, url);
    curl_easy_setopt(client->easy, CURLOPT_POSTFIELDSIZE, (long)strlen(body));
    curl_easy_setopt(client->easy, CURLOPT_COPYPOSTFIELDS, body);
    curl_multi_add_handle(client->multi, client->easy);
    return &client->reply;
}

static int wait_for_news(struct http_client *client, int milliseconds, struct error *error)
{
    int count;

    curl_multi_poll(client->multi, NULL, 0, milliseconds, NULL);
    curl_multi_perform(client->multi, &count);

    const CURLMsg *end = curl_multi_info_read(client->multi, &count);
    curl_easy_getinfo(client->easy, CURLINFO_RESPONSE_CODE, &client->reply.status);
    client->reply.is_complete |= end != NULL;
    if (!end || end->data.result == CURLE_OK)
        return 0;
    return FAIL(error, EIO, "%s",
                *client->failure ? client->failure : curl_easy_strerror(end->data.result));
}

static void interrupt(struct http_client *client)
{
    curl_multi_wakeup(client->multi);
}

__attribute__((visibility("default")))
const struct http_module viola_http = {create, destroy, post, wait_for_news, interrupt};

__attribute__((constructor)) static void initialize(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
}
