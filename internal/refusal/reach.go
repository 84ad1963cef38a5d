package refusal

// ReachNotAllowed is the refusal of a rule's `reach`.
const ReachNotAllowed Code = "reach_not_allowed"
