// Every name reaches the page through these, as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Only if something changed, so that focus, selections and screen readers are left alone. */
export function fill(parent, children) {
  const old = [...parent.childNodes];
  if (old.length !== children.length) return parent.replaceChildren(...children);
  return children.forEach((child, index) => {
    if (child.isEqualNode(old[index])) return;
    // A button stays in place while the text beside it changes, or a click on it could be lost.
    const alike = child.querySelector?.("button") && child.cloneNode().isEqualNode(old[index].cloneNode());
    if (alike) fill(old[index], [...child.childNodes]);
    else old[index].replaceWith(child);
  });
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}
