/* survey.c: asks the running daemon for its status, and the kernel for its connections. */
#include "base/fs.h"
#include "daemon/daemon.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>

json_t *survey_ask_status(const char *run_dir, struct error *error)
{
    static const char request[] = "{\"verb\": \"status\"}\n";
    int fd = connect_to_path(control_socket_path(run_dir));
    FILE *stream = fd < 0 ? NULL : fdopen(fd, "r");
    json_auto_t *reply = stream && write_all(fd, request, strlen(request)) == 0
                             ? json_loadf(stream, JSON_DISABLE_EOF_CHECK, NULL)
                             : NULL;
    json_t *status = json_incref(json_object_get(reply, "result"));

    if (!status)
        error_format(error, "the running daemon does not answer on %s",
                     control_socket_path(run_dir));
    if (stream)
        fclose(stream);
    return status;
}

struct end {
    struct ip_address address;
    unsigned long port;
};

struct tcp_socket {
    struct end near, far;
    unsigned long state;
    uid_t uid;
    bool is_the_daemons;
};

struct tcp_table {
    json_t *daemons_links; /* the targets of its descriptors, or NULL if the kernel hides them */
    struct tcp_socket *sockets;
    size_t count;
};

static json_t *list_links_of_parent(void)
{
    AUTO_FREE char *path = must_format("/proc/%d/fd", getppid());
    AUTO_CLOSEDIR DIR *directory = opendir(path);
    json_auto_t *links = json_object();

    for (struct dirent *entry; directory && (entry = readdir(directory));) {
        char target[64] = "";

        if (readlinkat(dirfd(directory), entry->d_name, target, sizeof(target) - 1) > 0)
            json_object_set_new(links, target, json_true());
    }
    return json_object_size(links) ? json_incref(links) : NULL;
}

/* The kernel prints an address as 32-bit words in the host's byte order, then ":PORT". */
static struct end parse_end(const char *text)
{
    uint32_t words[4] = {0};
    size_t length = strcspn(text, ":");
    struct ip_text spelled = {""};
    struct end end = {.port = strtoul(text + length + (text[length] != 0), NULL, 16)};

    for (size_t i = 0; i < min_u64(length / 8, COUNT_OF(words)); i++) {
        char digits[9] = "";

        memcpy(digits, text + 8 * i, 8);
        words[i] = (uint32_t)strtoul(digits, NULL, 16);
    }
    inet_ntop(length == 8 ? AF_INET : AF_INET6, words, spelled.text, sizeof(spelled.text));
    ip_parse(spelled.text, &end.address);
    return end;
}

static void read_table(struct tcp_table *table, const char *path)
{
    FILE *stream = fopen(path, "re");
    char line[256], near[48], far[48], state[8], uid[16], inode[24], link[40];

    while (stream && fgets(line, sizeof(line), stream)) {
        if (sscanf(line, "%*s %47s %47s %7s %*s %*s %*s %15s %*s %23s", near, far, state, uid,
                   inode) != 5)
            continue;
        snprintf(link, sizeof(link), "socket:[%s]", inode);
        *APPEND(table->sockets, table->count) = (struct tcp_socket){
            parse_end(near), parse_end(far), strtoul(state, NULL, 16),
            (uid_t)strtoul(uid, NULL, 10), json_object_get(table->daemons_links, link)};
    }
    if (stream)
        fclose(stream);
}

/* A listener from systemd is not among the addresses, but is among the descriptors. */
static bool is_listening_port(const struct tcp_table *table, const json_t *addresses,
                              unsigned long port)
{
    json_for_each (address, addresses)
        if (json_member_text(address, "port") &&
            strtoul(json_member_text(address, "port"), NULL, 10) == port)
            return true;
    for (size_t i = 0; i < table->count; i++)
        if (table->sockets[i].is_the_daemons && table->sockets[i].state == TCP_LISTEN &&
            table->sockets[i].near.port == port)
            return true;
    return false;
}

static bool ends_are_equal(const struct end *a, const struct end *b)
{
    return a->port == b->port && ip_equal(&a->address, &b->address);
}

static struct peer peer_at_end_of(const struct tcp_table *table, const struct tcp_socket *socket)
{
    struct peer peer = {
        -1, .is_this_host = ip_is_this_host(&socket->far.address, &socket->near.address),
        .uid = (uid_t)-1, .address = socket->far.address};

    for (size_t i = 0; i < table->count; i++)
        if (ends_are_equal(&table->sockets[i].near, &socket->far) &&
            ends_are_equal(&table->sockets[i].far, &socket->near)) {
            peer.uid = table->sockets[i].uid;
            peer.has_user = true;
        }
    return peer;
}

struct peer *survey_tcp_clients(const json_t *addresses, const char *metrics_port, size_t *count)
{
    struct tcp_table table = {list_links_of_parent()};
    struct peer *peers = NULL;

    *count = 0;
    read_table(&table, "/proc/net/tcp");
    read_table(&table, "/proc/net/tcp6");
    for (size_t i = 0; i < table.count; i++) {
        const struct tcp_socket *socket = &table.sockets[i];

        if (socket->state == TCP_ESTABLISHED && (socket->is_the_daemons || !table.daemons_links) &&
            !(metrics_port && strtoul(metrics_port, NULL, 10) == socket->near.port) &&
            is_listening_port(&table, addresses, socket->near.port))
            *APPEND(peers, *count) = peer_at_end_of(&table, socket);
    }
    json_decref(table.daemons_links);
    free(table.sockets);
    return peers;
}
