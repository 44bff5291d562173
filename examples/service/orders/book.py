"""What the service is for: recording each order once, and adding up what was ordered."""

import time
from dataclasses import dataclass

from pydantic import BaseModel, Field
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection
from stanchion import Scope, service


class Order(BaseModel):
    id: str = Field(pattern=r"^[\w-]{1,64}$")
    item: str = Field(pattern=r"^[\w -]{1,64}$")
    quantity: int = Field(ge=1, le=1000)


@service(scope=Scope.REQUEST)
@dataclass
class OrderBook:
    connection: AsyncConnection

    async def record(self, order: Order) -> None:
        """Safe to repeat: an order whose id is in the book changes nothing."""
        insert = "insert into orders values (:id, :item, :quantity, :now) on conflict do nothing"
        add = """insert into totals values (:item, :quantity)
            on conflict (item) do update set quantity = totals.quantity + excluded.quantity"""
        values = {**order.model_dump(), "now": time.time()}
        if (await self.connection.execute(text(insert), values)).rowcount:
            await self.connection.execute(text(add), values)

    async def totals(self) -> dict[str, int]:
        rows = await self.connection.execute(text("select item, quantity from totals"))
        return {row.item: row.quantity for row in rows}

    async def forget_older_than(self, seconds: float) -> None:
        delete = "delete from orders where recorded < :limit"
        await self.connection.execute(text(delete), {"limit": time.time() - seconds})
