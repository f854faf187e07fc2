// A stand-in for libibverbs on a host with two InfiniBand cards. It moves no data: every verb
// completes at once. It appends what it is asked to the file $STAND_IN_LOG.
//
// While a file $STAND_IN_HOLD exists, making a queue pair for a memory node does not return.

#include <endian.h>
#include <infiniband/verbs.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#undef ibv_query_port
#undef ibv_reg_mr

struct queue {
  struct ibv_cq cq;
  uint64_t completed;
};

static struct ibv_device devices[] = {{.name = "mlx5_0"}, {.name = "mlx5_1"}};

__attribute__((format(printf, 1, 2))) static void note(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  FILE *log = fopen(getenv("STAND_IN_LOG"), "a");
  vfprintf(log, format, arguments);
  fclose(log);
  va_end(arguments);
}

static int post(struct ibv_qp *qp, struct ibv_send_wr *request, struct ibv_send_wr **) {
  for (; request; request = request->next) ((struct queue *)qp->send_cq)->completed = request->wr_id;
  return 0;
}

static int poll_queue(struct ibv_cq *cq, int, struct ibv_wc *entry) {
  *entry = (struct ibv_wc){.wr_id = ((struct queue *)cq)->completed};
  ((struct queue *)cq)->completed = 0;
  return entry->wr_id != 0;
}

static int arm(struct ibv_cq *, int) {
  note("arm\n");
  return 0;
}

enum ibv_fork_status ibv_is_fork_initialized(void) { return IBV_FORK_DISABLED; }

int ibv_fork_init(void) {
  note("fork_init\n");
  return 0;
}

struct ibv_device **ibv_get_device_list(int *count) {
  static struct ibv_device *list[] = {&devices[0], &devices[1], NULL};
  *count = 2;
  return list;
}

struct ibv_context *ibv_open_device(struct ibv_device *device) {
  note("open %s\n", device->name);
  struct ibv_context *context = calloc(1, sizeof *context);
  context->device = device;
  context->num_comp_vectors = 4;
  context->ops = (struct ibv_context_ops){.post_send = post, .poll_cq = poll_queue, .req_notify_cq = arm};
  return context;
}

int ibv_query_device(struct ibv_context *, struct ibv_device_attr *limits) {
  *limits = (struct ibv_device_attr){
      .vendor_id = 0x2c9, .max_qp_wr = 1024, .atomic_cap = IBV_ATOMIC_HCA, .phys_port_cnt = 1};
  return 0;
}

// The second card is a virtual function.
int ibv_query_port(struct ibv_context *context, uint8_t, struct _compat_ibv_port_attr *answer) {
  struct ibv_port_attr *port = (struct ibv_port_attr *)answer;
  port->state = IBV_PORT_ACTIVE;
  port->flags = context->device == &devices[1] ? IBV_QPF_GRH_REQUIRED : 0;
  return 0;
}

ssize_t _ibv_query_gid_table(struct ibv_context *, struct ibv_gid_entry *entries, size_t, uint32_t, size_t) {
  entries[0] = (struct ibv_gid_entry){.port_num = 1, .gid_type = IBV_GID_TYPE_IB};
  return 1;
}

int ibv_get_pkey_index(struct ibv_context *, uint8_t, __be16 key) {
  return be16toh(key) == 0xffff ? 0 : be16toh(key) == 0x8001 ? 5 : -1;
}

struct ibv_mr *ibv_reg_mr(struct ibv_pd *, void *, size_t, int) {
  note("register\n");
  return calloc(1, sizeof(struct ibv_mr));
}

struct ibv_comp_channel *ibv_create_comp_channel(struct ibv_context *) {
  struct ibv_comp_channel *channel = calloc(1, sizeof *channel);
  channel->fd = eventfd(0, 0);
  return channel;
}

struct ibv_cq *ibv_create_cq(struct ibv_context *, int, void *, struct ibv_comp_channel *channel, int vector) {
  if (channel) note("vector %d\n", vector);
  return calloc(1, sizeof(struct queue));
}

struct ibv_qp *ibv_create_qp(struct ibv_pd *, struct ibv_qp_init_attr *wish) {
  if (wish->cap.max_send_wr == 1) {
    note("making a node's pair\n");
    while (access(getenv("STAND_IN_HOLD"), F_OK) == 0) usleep(1000);
  }
  struct ibv_qp *qp = calloc(1, sizeof *qp);
  qp->send_cq = wish->send_cq;
  return qp;
}

int ibv_modify_qp(struct ibv_qp *, struct ibv_qp_attr *to, int mask) {
  if (to->qp_state == IBV_QPS_RTR)
    note("path global=%d class=%d level=%d partition=%d\n", to->ah_attr.is_global,
         to->ah_attr.grh.traffic_class, to->ah_attr.sl, mask & IBV_QP_PKEY_INDEX ? to->pkey_index : -1);
  return 0;
}

static int release(void *object) {
  free(object);
  return 0;
}

const char *ibv_get_device_name(struct ibv_device *device) { return device->name; }
const char *ibv_wc_status_str(enum ibv_wc_status) { return "failed"; }
struct ibv_pd *ibv_alloc_pd(struct ibv_context *) { return calloc(1, sizeof(struct ibv_pd)); }
int ibv_get_cq_event(struct ibv_comp_channel *, struct ibv_cq **, void **) { return -1; }
void ibv_ack_cq_events(struct ibv_cq *, unsigned) {}
void ibv_free_device_list(struct ibv_device **) {}
int ibv_close_device(struct ibv_context *context) { return release(context); }
int ibv_dealloc_pd(struct ibv_pd *pd) { return release(pd); }
int ibv_dereg_mr(struct ibv_mr *mr) { return release(mr); }
int ibv_destroy_comp_channel(struct ibv_comp_channel *channel) { return close(channel->fd) | release(channel); }
int ibv_destroy_cq(struct ibv_cq *cq) { return release(cq); }
int ibv_destroy_qp(struct ibv_qp *qp) { return release(qp); }
