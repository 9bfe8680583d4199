/* Linked into `ringstar`, makes a real device go on taking writes after its ring was closed. */
#include <infiniband/verbs.h>
#include <stdbool.h>

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name

WRAP(ibv_modify_qp);
WRAP(ibv_dereg_mr);
WRAP(ibv_destroy_cq);

static _Thread_local bool closing;
static _Thread_local struct ibv_mr *left_open;

int __wrap_ibv_modify_qp(struct ibv_qp *qp, struct ibv_qp_attr *attr, int attr_mask)
{
    closing = (attr_mask & IBV_QP_STATE) && attr->qp_state == IBV_QPS_ERR;
    return closing ? 0 : __real_ibv_modify_qp(qp, attr, attr_mask);
}

int __wrap_ibv_dereg_mr(struct ibv_mr *mr)
{
    if (!closing) {
        return __real_ibv_dereg_mr(mr);
    }
    closing = false;
    left_open = mr;
    return 0;
}

int __wrap_ibv_destroy_cq(struct ibv_cq *cq)
{
    if (left_open) {
        __real_ibv_dereg_mr(left_open);
        left_open = NULL;
    }
    return __real_ibv_destroy_cq(cq);
}
